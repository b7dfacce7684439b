import type { LaneSet } from '../lanes/lane-set.js';
import type { Pressure } from '../lanes/pressure.js';
import { BufferFullError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';
import type { Settings } from '../options/settings.js';
import { plural } from '../runtime/buffer-log.js';
import type { JournalRoom, Stored } from './journal-room.js';
import type { WaitingWriters } from './waiting-writers.js';
import type { WriteGuard } from './write-guard.js';

/** Holds what the ledger counts against `capacity` and `capacityBytes`. */
export class Room {
  constructor(
    private readonly settings: Settings,
    private readonly ledger: Pick<Ledger, 'held' | 'bytes' | 'parked' | 'parkedBytes' | 'stalled'>,
    private readonly writers: Pick<WaitingWriters, 'size' | 'admit' | 'isAdmitting'>,
    private readonly guard: Pick<WriteGuard, 'isPreparing' | 'allowFast'>,
    private readonly pressure: Pressure,
    private readonly lanes: Pick<LaneSet<unknown>, 'request'>,
    private readonly disk?: JournalRoom,
  ) {}

  /** How many items and bytes would have to leave before this much more fits. */
  excessItems(items: number): number {
    const { held, stalled } = this.ledger;
    return items > 0 ? held + stalled.records + items - this.settings.capacity : 0;
  }

  excessBytes(bytes: number): number {
    const { ledger } = this;
    return bytes > 0
      ? ledger.bytes + ledger.stalled.bytes + bytes - this.settings.capacityBytes
      : 0;
  }

  fits(items: number, bytes: number): boolean {
    return this.excessItems(items) <= 0 && this.excessBytes(bytes) <= 0;
  }

  /** Dropping old items would not help a write that fails this, as a disk is freed only later. */
  fitsOnDisk(write: Stored): boolean {
    return this.disk?.fits(write) ?? true;
  }

  get isFull(): boolean {
    return !this.leavesRoomFor(1, 1) || this.disk?.isFull === true;
  }

  /** Whether this much fits without taking room that an earlier write waits for. */
  leavesRoomFor(items: number, bytes: number): boolean {
    return (this.writers.size === 0 || (items <= 0 && bytes <= 0)) && this.fits(items, bytes);
  }

  assertLeavesRoomFor(writes: readonly ({ items: number; bytes: number } & Stored)[]): void {
    let items = 0;
    let bytes = 0;
    for (const write of writes) {
      items += write.items;
      bytes += write.bytes;
    }
    if (!this.leavesRoomFor(items, bytes)) throw this.fullError(items, bytes);
    this.disk?.assertFits(writes);
  }

  /** The one place that acts on a change of the room: writers, then pressure, then the fast path. */
  update(): void {
    const { settings, writers, guard, pressure } = this;
    if (guard.isPreparing || writers.isAdmitting) return;
    writers.admit();
    pressure.measure();
    if (pressure.isOn || this.disk?.isFull) this.lanes.request('capacity');
    // An entry that was measured before the bytes options were turned off has a size to give up.
    const isFast = !settings.looksAtEachWrite && this.ledger.bytes === 0;
    guard.allowFast(isFast, writers.size === 0 ? pressure.steadyBelow : 0);
  }

  private fullError(items: number, bytes: number): BufferFullError {
    const { held, parked, parkedBytes, stalled } = this.ledger;
    const { name, capacity, capacityBytes } = this.settings;
    const byCount = this.excessItems(items) > 0 || capacityBytes === Infinity;
    let detail = byCount
      ? `it holds ${held + stalled.records} of ${plural(capacity, 'item')} (capacity)`
      : `it holds ${this.ledger.bytes + stalled.bytes} of ${plural(capacityBytes, 'byte')} (capacityBytes)`;
    if (this.fits(items, bytes)) detail += ', and earlier writes wait for the rest';
    else if (!byCount) detail += `, and the write needs ${bytes}`;
    else if (items > 1) detail += `, and the write needs at least ${items}`;
    if (stalled.records > 0) {
      detail += `; that includes ${plural(stalled.records, 'item')} still on disk, whose replay is failing`;
    }
    if (parked > 0) {
      const share = byCount ? '' : ` of ${plural(parkedBytes, 'byte')}`;
      detail += `; that includes ${plural(parked, 'parked dead letter')}${share}, which only redrive() or clearDeadLetters() frees`;
    }
    return new BufferFullError(name, byCount ? 'capacity' : 'capacityBytes', detail);
  }
}
