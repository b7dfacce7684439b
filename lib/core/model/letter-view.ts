import type { DeadLetter } from './dead-letter.js';
import type { Log } from './ports/adapter-host.js';

/** A parked letter as a summary needs it. Its item is made or decoded only on request. */
export interface LetterView extends Pick<DeadLetter<unknown>, 'error' | 'reason' | 'group'> {
  /** In milliseconds since 1970. Absent if that was not recorded. */
  readonly parkedAt?: number;
  /** Whether it is known that the buffer will try it again by itself. */
  readonly willRedrive?: boolean;
  readItem(): unknown;
}

/** Under `auto`, the share of `capacity` past which the oldest letters go. */
export const LETTERS_SHARE = 0.1;

export function reportDropped(log: Log, letters: number): void {
  const fix = 'Add onDeadLetter to keep them all, or clear them in time.';
  const line = (n: number): string =>
    `dropped its oldest ${n} dead letter${n === 1 ? '' : 's'}, so that letters do not fill the buffer. ${fix}`;
  log.error('letters dropped', line, letters);
}
