import type { AnyBuffer } from '../definitions/buffer-definition.js';
import type { FeedWatch } from './feed-watch.js';

/** A Queue, Map or Counter. */
export type Flushable = Extract<AnyBuffer, { flush: unknown }>;

export function isFlushable(buffer: AnyBuffer): buffer is Flushable {
  return 'flush' in buffer;
}

/** Whether it holds items that have no outcome yet. A Ring owes its events to nobody. */
export function isBusy(buffer: AnyBuffer): boolean {
  if (buffer.type === 'ring') return false;
  const { size, inFlight } = buffer.stats();
  return size + inFlight > 0;
}

/**
 * Flushes in rounds until all that the buffers hold, and all that their processors write to each
 * other in turn, has an outcome. It ends even though other writers keep the buffers busy.
 */
export async function drain(
  buffers: readonly Flushable[],
  watch: FeedWatch,
  flush: (buffer: Flushable) => Promise<unknown>,
): Promise<void> {
  const everBusy = new Set(buffers.filter(isBusy));
  await Promise.all(buffers.map(flush));
  for (let round = 1; ; round += 1) {
    const busy = buffers.filter(isBusy);
    for (const buffer of busy) everBusy.add(buffer);
    // A chain is no longer than the buffers that had work, so that many rounds empty it, even
    // where the watch missed a link. Only a loop needs more, and the watch tells it from traffic.
    const due = round <= everBusy.size ? busy : busy.filter((buffer) => watch.fed.has(buffer));
    if (due.length === 0) return;
    watch.follow(due);
    await Promise.all(due.map(flush));
  }
}
