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

  processed = 0;
  merged = 0;
  removed = 0;
  dropped = 0;
  deadLettered = 0;

  batches = 0;
  retries = 0;

  get size(): number {
    return this.held - this.inFlight - this.parked;
  }

  /** A write that joined an entry or was ignored, and so has its outcome at once. */
  countMerge(): void {
    this.written++;
    this.merged++;
  }
}
