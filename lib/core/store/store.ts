import { Lot } from './lot.js';
import { type Cell, isSlot, type Slot } from './slot.js';

// Chunks, so that neither growing nor taking from the front ever copies a long backlog.
const CHUNK_SIZE = 1024;

/** One partition's items, in the order they were written. A run takes the whole store. */
export class Store<T> {
  size = 0;
  bytes = 0;
  /** When its first item came. */
  since = 0;
  /** How many items have left by the front. */
  shifted = 0;
  /** Set when a run takes it; from then on nothing is added. */
  isTaken = false;

  private tail: (Cell<T> | undefined)[] = [];
  private chunks = [this.tail];
  /** The index of the first cell in the first chunk. */
  private offset = 0;
  private hasSlots = false;
  /** Discarded slots that are still in the chunks. */
  private discarded = 0;

  /** Adds a bare item, and returns the new size. */
  push(item: Cell<T>): number {
    if (this.tail.length === CHUNK_SIZE) this.chunks.push((this.tail = []));
    this.tail.push(item);
    return ++this.size;
  }

  /** Adds a slot, and returns the new size. */
  pushSlot(slot: Slot<T>): number {
    slot.store = this;
    this.hasSlots = true;
    this.bytes += slot.bytes;
    return this.push(slot);
  }

  /** Removes a slot from anywhere, in amortised constant time. */
  discard(slot: Slot<T>): void {
    slot.store = undefined;
    this.size--;
    this.bytes -= slot.bytes;
    if (++this.discarded > this.size) this.compact();
  }

  /** Removes items from the front, up to both limits but at least one. It must not be empty. */
  take(maxItems: number, maxBytes = Infinity): Lot<T> {
    const count = Math.min(maxItems, this.size);
    const lot = this.hasSlots ? this.takeMeasured(count, maxBytes) : this.takeBare(count);
    this.size -= lot.size;
    this.bytes -= lot.bytes;
    this.shifted += lot.size;
    return lot;
  }

  /** The items in order, without removing them. */
  peek(): Lot<T> {
    const cells = this.chunks.flat().slice(this.offset) as Cell<T>[];
    const live = this.discarded > 0 ? cells.filter((cell) => !isDiscarded(cell)) : cells;
    return new Lot(live, this.bytes, this.hasSlots);
  }

  private takeBare(count: number): Lot<T> {
    const cells = new Array<Cell<T>>(count);
    for (let i = 0; i < count; i++) {
      cells[i] = this.first();
      this.dropFirst();
    }
    return new Lot(cells, 0, false);
  }

  private takeMeasured(count: number, maxBytes: number): Lot<T> {
    const cells: Cell<T>[] = [];
    let bytes = 0;
    while (cells.length < count) {
      const cell = this.first();
      if (isDiscarded(cell)) {
        this.discarded--;
      } else {
        const more = isSlot(cell) ? cell.bytes : 0;
        if (cells.length > 0 && bytes + more > maxBytes) break;
        cells.push(cell);
        bytes += more;
      }
      this.dropFirst();
    }
    return new Lot(cells, bytes, true);
  }

  private first(): Cell<T> {
    if (this.offset === CHUNK_SIZE) {
      this.chunks.shift();
      this.offset = 0;
    }
    return this.chunks[0]![this.offset] as Cell<T>;
  }

  private dropFirst(): void {
    this.chunks[0]![this.offset++] = undefined;
  }

  private compact(): void {
    const { cells } = this.peek();
    this.chunks = [(this.tail = [])];
    this.offset = this.size = this.discarded = 0;
    for (const cell of cells) this.push(cell);
  }
}

function isDiscarded<T>(cell: Cell<T>): boolean {
  return isSlot(cell) && cell.store === undefined;
}
