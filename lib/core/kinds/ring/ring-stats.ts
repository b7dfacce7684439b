import type { BufferState } from '../../model/buffer-stats.js';

/** The figures of a Ring. At any moment, `written = size + consumed + removed + dropped`. */
export interface RingStats {
  readonly name: string;
  readonly type: 'ring';
  readonly state: BufferState;
  /** Events that were stored, or dropped by `'dropNewest'`. */
  readonly written: number;
  /** Events that can be read. */
  readonly size: number;
  /** Events freed because every open reader had read them. Always 0 under `'dropOldest'`. */
  readonly consumed: number;
  /** Events taken out by `clear`. */
  readonly removed: number;
  /** Events overwritten, whether read or not, or turned away by `'dropNewest'`. */
  readonly dropped: number;
  /** Writes refused by `'block'` or the stop. They are not among `written`. */
  readonly rejected: number;
  readonly capacity: number;
  /** Whether a new event would be turned away or wait. Never true under `'dropOldest'`. */
  readonly full: boolean;
  /** The position of the oldest event; `writePosition` if there is none. */
  readonly readPosition: number;
  /** The position that the next event will get. */
  readonly writePosition: number;
  /** The same as `size`. */
  readonly available: number;
  /** Events that were stored. */
  readonly writes: number;
  /** Events that were read, summed over all readers. */
  readonly reads: number;
  /** `size / capacity`, from 0 to 1. */
  readonly utilization: number;
  /** Open readers. */
  readonly readers: number;
  /** `writeAsync` calls that wait for room. */
  readonly waiters: number;
}
