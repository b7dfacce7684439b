import type { Ledger } from '../model/ledger.js';
import type { Settings } from '../options/settings.js';

/**
 * A backlog of this many batches counts as full, unless delivery is manual. A longer one costs
 * the collector several times a write, and may take longer to drain than a stop allows.
 */
const MAX_BACKLOG_BATCHES = 20_000;

export interface Load {
  readonly size: number;
  readonly bytes: number;
}

/** Says when room is so short that lanes deliver without waiting for their triggers. */
export class Pressure {
  /** From half full until a quarter full. */
  isHigh = false;

  constructor(
    private readonly ledger: Ledger,
    private readonly settings: Settings,
    private readonly writers: { readonly size: number },
  ) {}

  /** Whether there is no room to spare, so that whatever waits is due. */
  get isAcute(): boolean {
    // What is held may be under half the capacity, and still leave too little for a writer.
    return this.writers.size > 0 || this.ledger.held >= this.settings.capacity;
  }

  /** While fewer items than this are held, one more changes neither fullness nor pressure. */
  get steadyBelow(): number {
    if (this.isHigh) return this.settings.capacity - 1;
    return this.ledger.parked + Math.ceil(this.span / 2) - 1;
  }

  /** While fewer bytes than this are held, they change neither fullness nor pressure. */
  get steadyBytesBelow(): number {
    const { capacityBytes } = this.settings;
    return this.isHigh ? capacityBytes : (this.ledger.parkedBytes + capacityBytes) / 2;
  }

  /**
   * Whether a lane that holds this much should deliver now. One that is not a cause of the pressure
   * goes on batching, since its few items would free no room worth a call.
   */
  presses(waiting: Load, inFlight: Load, lanes: number): boolean {
    if (this.isAcute) return true;
    if (!this.isHigh) return false;
    const { capacity, capacityBytes, batchSize } = this.settings;
    const { held, bytes, parkedBytes } = this.ledger;
    // All lanes together may keep half of the room that is left.
    const shares = 2 * lanes;
    return (
      waiting.size >= Math.min(batchSize, (capacity - held) / shares) ||
      waiting.bytes >= (capacityBytes - bytes) / shares ||
      waiting.size + inFlight.size > this.span / 4 ||
      waiting.bytes + inFlight.bytes > (capacityBytes - parkedBytes) / 4
    );
  }

  /** Returns whether every lane should deliver what it has. */
  measure(): boolean {
    const { held, parked, bytes, parkedBytes } = this.ledger;
    // Delivering frees nothing that is parked, so only the rest of the room counts.
    const load = Math.max(
      (held - parked) / Math.max(1, this.span),
      (bytes - parkedBytes) / Math.max(1, this.settings.capacityBytes - parkedBytes),
    );
    const wasHigh = this.isHigh;
    this.isHigh = wasHigh ? load > 0.25 : load >= 0.5;
    return this.isAcute || (this.isHigh && !wasHigh);
  }

  /** The number of items, parked ones aside, against which pressure is measured. */
  private get span(): number {
    const { capacity, batchSize, intervalMs } = this.settings;
    const backlog = intervalMs === Infinity ? Infinity : MAX_BACKLOG_BATCHES * batchSize;
    return Math.min(capacity - this.ledger.parked, backlog);
  }
}
