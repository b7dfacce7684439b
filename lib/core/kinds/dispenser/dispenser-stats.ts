import type { BufferState } from '../../model/buffer-stats.js';

/**
 * The figures of a Dispenser. At any moment,
 * `written = size + inFlight + processed + dropped + deadLettered`.
 */
export interface DispenserStats {
  readonly name: string;
  readonly type: 'dispenser';
  readonly state: BufferState;
  /** Events whose `append` did not throw. */
  readonly written: number;
  /** Events that wait. */
  readonly size: number;
  /** Events that a handler or a loop's body has not finished with. */
  readonly inFlight: number;
  readonly processed: number;
  readonly dropped: number;
  /** Events that were left at the stop. */
  readonly deadLettered: number;
  /** Events whose `append` threw. They are not among `written`. */
  readonly rejected: number;
  /** Dead letters that no `onDeadLetter` took. */
  readonly parked: number;
  readonly capacity: number;
  /** Whether a new event would be turned away. Never true under `'dropOldest'`. */
  readonly full: boolean;
  /** No event without an outcome is older than this; 0 if there is none. */
  readonly oldestAgeMs: number;
  /** The same as `size`. */
  readonly buffered: number;
  /** Subscribers that have demand. */
  readonly subscribed: number;
  /** Events asked for and not yet handed out, over all subscribers. */
  readonly demand: number;
}
