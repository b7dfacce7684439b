import type { LedgerStats } from './buffer-stats.js';
import { type Amount, NONE } from './ports/journal.js';

/** How an item leaves the buffer, as the ledger counts it. */
export type Outcome = 'processed' | 'merged' | 'removed' | 'dropped' | 'deadLettered';

/** The counts behind `stats()`. It balances whenever user code can look. */
export class Ledger {
  written = 0;
  rejected = 0;

  /** Waiting, in flight or parked. */
  held = 0;
  inFlight = 0;
  parked = 0;
  bytes = 0;
  parkedBytes = 0;
  /** Parked letters that give way to any write. */
  outdated = 0;
  outdatedBytes = 0;

  processed = 0;
  merged = 0;
  removed = 0;
  dropped = 0;
  deadLettered = 0;

  batches = 0;
  retries = 0;
  /** The last error of each lane whose batch has failed and will be tried again. */
  readonly retrying = new Map<object, unknown>();

  /** What the journal has from earlier starts and has not handed over. */
  unread = NONE;
  /** With `spill`, the number of those and of what has joined them. Only then do they count as waiting. */
  spilled = 0;
  /** Replayed batches without an outcome that an earlier start had already replayed in vain. */
  failedReplays = 0;

  private depth = 0;
  private isUntold = false;

  /** `onRoomChange` lets waiting writers in, and so may run user code. */
  constructor(
    private readonly onRoomChange?: () => void,
    /** Called in the middle of a write, when a lane gets its first item. */
    readonly noteFirstItem: () => void = () => {},
  ) {}

  get size(): number {
    return this.held - this.inFlight - this.parked + this.spilled;
  }

  /** What counts against the capacity though it is on disk: all that is unread, in an outage. */
  get stalled(): Amount {
    return this.retrying.size + this.failedReplays > 0 && this.spilled === 0 ? this.unread : NONE;
  }

  figures(): LedgerStats {
    const { written, size, inFlight, processed, dropped, deadLettered, rejected, parked } = this;
    return { written, size, inFlight, processed, dropped, deadLettered, rejected, parked };
  }

  parkedIfAny(): { parked?: number } {
    return this.parked > 0 ? { parked: this.parked } : {};
  }

  /** A write that joined an entry or was ignored, and so has its outcome at once. */
  countMerge(): void {
    this.written++;
    this.merged++;
  }

  /** Items come in from a journal, or with negative numbers, leave. */
  changeHeld(items: number, bytes: number): void {
    this.held += items;
    this.bytes += bytes;
    this.tell();
  }

  /** More have been found in a journal, or fewer, since some could not be read back. */
  recountSpilled(records: number): void {
    if (records > this.spilled) this.written += records - this.spilled;
    else this.removed += this.spilled - records;
    this.spilled = records;
  }

  changeUnread(unread: Amount): void {
    this.unread = unread;
    this.tell();
  }

  changeParked(items: number, bytes: number): void {
    this.parked += items;
    this.parkedBytes += bytes;
    this.tell();
  }

  /** Makes a change of several steps, and tells of the room only when all are done. */
  atomically<R>(change: () => R): R {
    this.depth++;
    try {
      return change();
    } finally {
      this.depth--;
      // Not only at depth 0: a change inside another is a whole call by an event listener.
      if (this.isUntold) this.tell(0);
    }
  }

  private tell(depth = this.depth): void {
    this.isUntold = depth > 0;
    if (depth === 0) this.onRoomChange?.();
  }
}
