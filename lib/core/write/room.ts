import type { Engine } from '../engine/engine.js';
import { BufferFullError } from '../model/errors/errors.js';
import { plural } from '../runtime/buffer-log.js';
import type { Ledger } from '../model/ledger.js';

/**
 * A backlog of this many batches counts as full, unless delivery is manual. A longer one costs
 * the collector several times a write, and may take longer to drain than a stop allows.
 */
const MAX_BACKLOG_BATCHES = 20_000;

/** Holds what the ledger counts against `capacity` and `capacityBytes`. */
export class Room<T> {
  /** From half full until a quarter full, every partition delivers without waiting. */
  isPressed = false;
  private readonly ledger: Ledger;

  constructor(private readonly engine: Engine<T>) {
    this.ledger = engine.ledger;
  }

  /** How many items and bytes would have to leave before this much more fits. */
  excessItems(items: number): number {
    return items > 0 ? this.ledger.held + items - this.engine.settings.capacity : 0;
  }

  excessBytes(bytes: number): number {
    return bytes > 0 ? this.ledger.bytes + bytes - this.engine.settings.capacityBytes : 0;
  }

  fits(items: number, bytes: number): boolean {
    return this.excessItems(items) <= 0 && this.excessBytes(bytes) <= 0;
  }

  /** While fewer items than this are held, one more changes neither fullness nor pressure. */
  get calmBelow(): number {
    if (this.isPressed) return this.engine.settings.capacity;
    return this.ledger.parked + Math.ceil(this.span / 2) - 1;
  }

  /** Call it when the ledger has changed. */
  review(): void {
    const { held, parked, bytes, parkedBytes } = this.ledger;
    const { capacityBytes } = this.engine.settings;
    // Delivering frees nothing that is parked, so only the rest of the room counts.
    const load = Math.max(
      (held - parked) / Math.max(1, this.span),
      (bytes - parkedBytes) / Math.max(1, capacityBytes - parkedBytes),
    );
    if (this.isPressed) {
      this.isPressed = load > 0.25;
    } else if (load >= 0.5) {
      this.isPressed = true;
      this.engine.partitions.request('capacity');
    }
  }

  /** The error for a write of this much that was refused. */
  fullError(items: number, bytes: number): BufferFullError {
    const { held, parked, parkedBytes } = this.ledger;
    const { capacity, capacityBytes } = this.engine.settings;
    const byCount = this.excessItems(items) > 0 || capacityBytes === Infinity;
    let detail = byCount
      ? `it holds ${held} of ${plural(capacity, 'item')} (capacity)`
      : `it holds ${this.ledger.bytes} of ${plural(capacityBytes, 'byte')} (capacityBytes)`;
    if (this.fits(items, bytes)) detail += ', and earlier writes wait for the rest';
    else if (!byCount) detail += `, and the write needs ${bytes}`;
    else if (items > 1) detail += `, and the write needs at least ${items}`;
    if (parked > 0) {
      const share = byCount ? '' : ` of ${plural(parkedBytes, 'byte')}`;
      detail += `; that includes ${plural(parked, 'parked dead letter')}${share}, which only redrive() or clearDeadLetters() frees`;
    }
    return new BufferFullError(this.engine.name, byCount ? 'capacity' : 'capacityBytes', detail);
  }

  /** The number of items, parked ones aside, against which pressure is measured. */
  private get span(): number {
    const { capacity, batchSize, intervalMs } = this.engine.settings;
    const backlog = intervalMs === Infinity ? Infinity : MAX_BACKLOG_BATCHES * batchSize;
    return Math.min(capacity - this.ledger.parked, backlog);
  }
}
