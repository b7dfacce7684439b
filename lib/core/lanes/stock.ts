import type { Packing } from '../write/packer.js';
import type { Engine } from '../engine/engine.js';
import type { Partition } from '../engine/partition.js';
import type { Ledger } from '../model/ledger.js';
import { ArrivalLog } from './arrival-log.js';
import { Lot } from './lot.js';
import type { Slot } from './slot.js';
import type { Store } from './store.js';

/** Every change to what waits, each with its entry in the ledger and the journal. */
export class Stock<T> {
  private readonly ledger: Ledger;
  private readonly partitions: readonly Partition<T>[];
  private readonly waiting: readonly Store<T>[];
  private readonly arrivals: ArrivalLog | undefined;

  constructor(private readonly engine: Engine<T>) {
    this.ledger = engine.ledger;
    this.partitions = engine.partitions.all;
    this.waiting = engine.partitions.waiting;
    const dropsOldest = engine.settings.overflow === 'dropOldest';
    this.arrivals = dropsOldest ? new ArrivalLog(this.partitions) : undefined;
  }

  /** Adds an item that needs no slot. */
  add(route: number, item: T): void {
    const index = this.enter(route);
    if (this.waiting[index]!.push(item)) this.partitions[index]!.noteWrite();
  }

  addSlot(slot: Slot<T>, packing?: Packing): void {
    if (packing !== undefined) {
      this.pack(slot, packing);
      slot.record = this.engine.journal?.append(slot.route, packing.payload!);
    }
    const index = this.enter(slot.route);
    if (this.waiting[index]!.pushSlot(slot)) this.partitions[index]!.noteWrite();
  }

  /** Accounts for a write that changed a waiting slot. */
  revise(slot: Slot<T>, packing: Packing): void {
    this.ledger.countMerge();
    slot.store!.bytes += packing.bytes - slot.bytes;
    this.pack(slot, packing);
    this.engine.journal?.replace(slot.record!, packing.payload!);
    this.partitionAt(slot.route).noteWrite();
  }

  /** Takes one waiting slot out. */
  remove(slot: Slot<T>, outcome: 'removed' | 'merged'): void {
    const partition = this.partitionAt(slot.route);
    partition.waiting.discard(slot);
    this.engine.outcomes.settle(Lot.of([slot]), outcome);
    partition.noteRemoval();
  }

  /** Takes out all that waits, and returns it. */
  clear(): T[] {
    return this.partitions.flatMap((partition) => {
      if (partition.waiting.size === 0) return [];
      const lot = partition.waiting.take(Infinity);
      this.engine.outcomes.settle(lot, 'removed');
      partition.noteRemoval();
      return lot.items();
    });
  }

  dump(): T[] {
    return this.partitions.flatMap((partition) => partition.waiting.peek().items());
  }

  /** Whether dropping could free this much. */
  canDrop(items: number, bytes: number): boolean {
    for (const partition of this.partitions) {
      items -= partition.droppable;
      bytes -= partition.droppableBytes;
      if (items <= 0 && bytes <= 0) return true;
    }
    return false;
  }

  /** Drops the oldest item that is not at the processor. */
  dropOldest(): { partition: number; lot: Lot<T> } | undefined {
    const partition = this.arrivals?.takeOldest();
    if (partition === undefined) return undefined;
    return { partition, lot: this.partitions[partition]!.dropOldest() };
  }

  partitionAt(route: number): Partition<T> {
    return this.partitions[route % this.partitions.length]!;
  }

  /** Counts a new item, and returns the index of its partition. */
  private enter(route: number): number {
    const { ledger } = this;
    // A division is a good part of a write's cost, and one partition needs none.
    const index = route === 0 ? 0 : route % this.waiting.length;
    ledger.written++;
    ledger.held++;
    this.arrivals?.record(index);
    return index;
  }

  private pack(slot: Slot<T>, { bytes, payload }: Packing): void {
    this.ledger.bytes += bytes - slot.bytes;
    slot.bytes = bytes;
    if (this.engine.transport !== undefined) slot.payload = payload;
  }
}
