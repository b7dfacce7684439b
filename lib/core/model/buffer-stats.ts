import type { TransportStats } from './ports/transport.js';

/**
 * `'starting'`: writes are kept, but delivery has not begun. `'draining'`: the app is shutting
 * down, and writes are delivered at once. `'stopping'` and `'stopped'`: writes are refused.
 */
export type BufferState = 'starting' | 'running' | 'draining' | 'stopping' | 'stopped';

/** One partition's figures. */
export interface PartitionStats {
  readonly partition: number;
  readonly size: number;
  readonly inFlight: number;
  /** The triggers in force, jitter included; `Infinity` where one is off. */
  readonly triggers: {
    readonly size: number;
    readonly bytes: number;
    readonly idleMs: number;
    readonly intervalMs: number;
  };
  /** Until the interval ends; 0 if a run is due, and null if none is planned. */
  readonly nextRunInMs: number | null;
}

/** One group's figures. */
export interface GroupStats {
  readonly group: string | number;
  readonly size: number;
  readonly inFlight: number;
  readonly parked: number;
  readonly oldestAgeMs: number;
  /** Whether its last call failed in a way that is retried. */
  readonly failing: boolean;
}

/** A partition or group whose calls are failing. */
export interface LaneWait {
  readonly partition: number;
  /** With `groupBy`. */
  readonly group?: string | number;
  /** The class and code of its last error, and what that code means. It quotes no item. */
  readonly error: string;
  /** Since any of its items last had an outcome. */
  readonly forMs: number;
  /** Whether the sink takes other items, so that `auto` is looking for a bad one. */
  readonly isSearching: boolean;
}

/** The figures that a Dispenser has in common with a Queue, Map or Counter. */
export interface LedgerStats {
  /** Items whose write did not throw, replayed and redriven ones included. */
  readonly written: number;
  /** Items that wait. */
  readonly size: number;
  /** Items that a run or a subscriber has taken, and that have no outcome yet. */
  readonly inFlight: number;
  readonly processed: number;
  readonly dropped: number;
  readonly deadLettered: number;
  /** Items whose write threw. They are not among `written`. */
  readonly rejected: number;
  /** Dead letters that the buffer still holds. */
  readonly parked: number;
}

/**
 * The figures of a Queue, Map or Counter. At any moment,
 * `written = size + inFlight + processed + merged + removed + dropped + deadLettered`.
 */
export interface BufferStats extends LedgerStats {
  readonly name: string;
  readonly type: 'queue' | 'map' | 'counter';
  readonly state: BufferState;
  /** Writes folded into another entry, ignored as stale, or summed to zero. */
  readonly merged: number;
  /** Items taken out by `delete` or `clear`. */
  readonly removed: number;
  readonly capacity: number;
  /** All that is held, by `sizeOf`; 0 unless a bytes option is set. */
  readonly bytes: number;
  /** Whether `capacity`, `capacityBytes`, the heap or a journal leaves no room, or writers wait. */
  readonly full: boolean;
  /** Awaitable writes that wait for room. */
  readonly waiters: number;
  /** Batches that were processed. */
  readonly batches: number;
  /** Attempts that repeated a failed one. */
  readonly retries: number;
  /** Partitions or groups whose current batch has failed and will be tried again. */
  readonly retrying: number;
  /** Those that wait for the processor, up to 20, the longest first. Absent if there are none. */
  readonly waiting?: readonly LaneWait[];
  /** With `auto`: the present batch size, and the least time between calls that are not full. */
  readonly tuning?: { readonly batchSize: number; readonly paceMs: number };
  /** With `auto`: how many parked letters have had to give way, and whether more soon will. */
  readonly letters?: { readonly dropped: number; readonly isNearLimit: boolean };
  /** No item without an outcome is older than this; 0 if there is none. */
  readonly oldestAgeMs: number;
  readonly partitions: readonly PartitionStats[];
  /** With `groupBy`: how many groups have work to do, and the ten largest and ten oldest others. */
  readonly groups?: { readonly count: number; readonly top: readonly GroupStats[] };
  /** Present from `pause()` until `resume()` or the drain. */
  readonly paused?: true;
  /** With `circuitBreaker`, unless each group has its own. */
  readonly breaker?: 'closed' | 'open' | 'halfOpen';
  /** With `journal`. */
  readonly journal?: {
    readonly replaying: boolean;
    /** Items of earlier starts that are still on disk, and so in none of the other figures. */
    readonly unread?: number;
    /** With `spill`, in place of `unread`: how many of the items in `size` are on disk alone. */
    readonly spilled?: number;
    /** Why its last commit failed, until one succeeds. */
    readonly error?: string;
  };
  /** With `transport`. */
  readonly transport?: TransportStats;
}

/** What became of the items that a `flush` waited for. */
export interface FlushResult {
  readonly processed: number;
  readonly deadLettered: number;
  /** What the processor returned, for each batch that succeeded. */
  readonly results: unknown[];
  /** With `until: 'attempted'`: how many of the items still have no outcome. */
  readonly pending?: number;
  /** The dead letters that the buffer holds as the flush ends. Absent if there are none. */
  readonly parked?: number;
}

/** What became of the items that were held when `stop` was called. */
export interface StopResult<T> {
  readonly processed: number;
  /** Includes `undelivered`, unless a journal keeps those for the next start. */
  readonly deadLettered: number;
  /** The items left at the deadline, in-flight ones included. */
  readonly undelivered: T[];
  /**
   * How many more items a journal keeps, which were never loaded from it. Absent if there are none,
   * or if the deadline came before the journal was read, which the log then says.
   */
  readonly unread?: number;
  /** The dead letters that the buffer is left with, earlier ones too. Absent if there are none. */
  readonly parked?: number;
}
