import type { Ledger } from '../model/ledger.js';
import type { Settings } from '../options/settings.js';

/**
 * A backlog of this many batches counts as full, unless delivery is manual. A longer one costs
 * the collector several times a write, and may take longer to drain than a stop allows.
 */
const MAX_BACKLOG_BATCHES = 20_000;

/** Says when room is so short that lanes deliver without waiting for their triggers. */
export class Pressure {
  /** From half full until a quarter full. */
  private isHigh = false;

  constructor(
    private readonly ledger: Pick<Ledger, 'held' | 'parked' | 'bytes' | 'parkedBytes'>,
    private readonly settings: Settings,
    private readonly writers: { readonly size: number },
  ) {}

  /** What is held may be under half the capacity, and still leave too little for a writer. */
  get isOn(): boolean {
    return this.isHigh || this.writers.size > 0;
  }

  /** While fewer items than this are held, one more changes neither fullness nor pressure. */
  get steadyBelow(): number {
    if (this.isHigh) return this.settings.capacity;
    return this.ledger.parked + Math.ceil(this.span / 2) - 1;
  }

  measure(): void {
    const { held, parked, bytes, parkedBytes } = this.ledger;
    // Delivering frees nothing that is parked, so only the rest of the room counts.
    const load = Math.max(
      (held - parked) / Math.max(1, this.span),
      (bytes - parkedBytes) / Math.max(1, this.settings.capacityBytes - parkedBytes),
    );
    this.isHigh = this.isHigh ? load > 0.25 : load >= 0.5;
  }

  /** The number of items, parked ones aside, against which pressure is measured. */
  private get span(): number {
    const { capacity, batchSize, intervalMs } = this.settings;
    const backlog = intervalMs === Infinity ? Infinity : MAX_BACKLOG_BATCHES * batchSize;
    return Math.min(capacity - this.ledger.parked, backlog);
  }
}
