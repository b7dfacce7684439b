import type { AnyBuffer } from '../definitions/buffer-definition.js';
import { isBusy } from '../registry/drain.js';
import type { FeedWatch } from '../registry/feed-watch.js';

/**
 * Which of the open buffers must stop before the others, since their last items may still be
 * written on. None, when all can stop together.
 */
export function firstToStop(open: readonly AnyBuffer[], watch: FeedWatch): AnyBuffer[] {
  if (!open.some(isBusy)) return [];
  const heads = open.filter(
    (buffer) =>
      !open.some((other) => watch.feeds(other, buffer)) &&
      (isBusy(buffer) || open.some((other) => watch.feeds(buffer, other))),
  );
  // The watch cannot see where a Dispenser's subscribers write, so it may feed any other.
  const dispensers = heads.filter(({ type }) => type === 'dispenser');
  return dispensers.length > 0 ? dispensers : heads;
}
