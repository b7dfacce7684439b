import { Lot, type Makeup } from './lot.js';
import { type Cell, isSlot, type Slot } from './slot.js';

const MIN_CHUNK = 8;
const MAX_CHUNK = 1024;

/**
 * One partition's items, in the order they were written. A run takes the whole store.
 *
 * They lie in chunks of a fixed length, so that no write ever copies what came before it. That
 * is cheaper than an array that grows, and costs the same however long the backlog is.
 */
export class Store<T> {
  // What a write touches comes first, to share a cache line.
  size = 0;
  /** The size from which a write concerns the triggers. */
  noteAt = 1;
  /** The last chunk, and how much of it is filled. */
  private tail = new Array<Cell<T> | undefined>(0);
  private filled = 0;

  bytes = 0;
  /** When its first item came. */
  since = 0;
  /** How many items have left by the front. */
  shifted = 0;
  /** Set when a run takes it; from then on nothing is added. */
  isTaken = false;

  private chunks: (Cell<T> | undefined)[][] = [];
  /** The index of the first cell in the first chunk. */
  private offset = 0;
  /** How many of its items, those that have left by the front included, are slots. */
  private slots = 0;
  /** Discarded slots that are still in the chunks. */
  private discarded = 0;

  /** `expected` is a guess at its final size. */
  constructor(private readonly expected = 0) {}

  /** Adds a bare item, and returns whether it has reached `noteAt`. */
  push(item: Cell<T>): boolean {
    if (this.filled === this.tail.length) this.addChunk();
    this.tail[this.filled++] = item;
    return ++this.size >= this.noteAt;
  }

  /** Adds a slot, and returns whether it has reached `noteAt`. */
  pushSlot(slot: Slot<T>): boolean {
    slot.store = this;
    this.slots++;
    this.bytes += slot.bytes;
    return this.push(slot);
  }

  /** Removes a slot from anywhere, in amortised constant time. */
  discard(slot: Slot<T>): void {
    slot.store = undefined;
    this.size--;
    this.slots--;
    this.bytes -= slot.bytes;
    if (++this.discarded > this.size) this.compact();
  }

  /** Removes items from the front, up to both limits but at least one. It must not be empty. */
  take(maxItems: number, maxBytes = Infinity): Lot<T> {
    const count = Math.min(maxItems, this.size);
    const lot =
      this.bytes > 0 || this.discarded > 0
        ? this.takeEach(count, maxBytes)
        : new Lot(this.takeRange(count), 0, this.makeup);
    this.size -= lot.size;
    this.bytes -= lot.bytes;
    this.shifted += lot.size;
    return lot;
  }

  /** The first items in order, without removing them. */
  peek(maxItems = Infinity): Lot<T> {
    const count = Math.min(maxItems, this.size);
    const cells: Cell<T>[] = [];
    for (let index = 0, at = this.offset; cells.length < count; index++, at = 0) {
      const chunk = this.chunks[index] as Cell<T>[];
      for (; at < chunk.length && cells.length < count; at++) {
        const cell = chunk[at] as Cell<T>;
        if (!isDiscarded(cell)) cells.push(cell);
      }
    }
    return Lot.of(cells);
  }

  private get makeup(): Makeup {
    if (this.slots === 0) return 'bare';
    return this.slots === this.shifted + this.size ? 'slots' : 'mixed';
  }

  private addChunk(): void {
    const wanted = this.chunks.length === 0 ? this.expected : this.size;
    this.tail = new Array<Cell<T> | undefined>(Math.min(MAX_CHUNK, Math.max(MIN_CHUNK, wanted)));
    this.chunks.push(this.tail);
    this.filled = 0;
  }

  private takeRange(count: number): Cell<T>[] {
    const chunk = this.head();
    if (this.offset === 0 && count === chunk.length) return this.chunks.shift() as Cell<T>[];
    const cells = new Array<Cell<T>>(count);
    for (let taken = 0; taken < count;) {
      const head = this.head();
      const end = Math.min(head.length, this.offset + count - taken);
      for (let at = this.offset; at < end; at++) {
        cells[taken++] = head[at] as Cell<T>;
        head[at] = undefined;
      }
      this.offset = end;
    }
    return cells;
  }

  private takeEach(count: number, maxBytes: number): Lot<T> {
    const cells: Cell<T>[] = [];
    let bytes = 0;
    while (cells.length < count) {
      const head = this.head();
      const cell = head[this.offset] as Cell<T>;
      if (isDiscarded(cell)) {
        this.discarded--;
      } else {
        const more = isSlot(cell) ? cell.bytes : 0;
        if (cells.length > 0 && bytes + more > maxBytes) break;
        cells.push(cell);
        bytes += more;
      }
      head[this.offset++] = undefined;
    }
    return new Lot(cells, bytes, this.makeup);
  }

  /** The chunk that holds the first cell. */
  private head(): (Cell<T> | undefined)[] {
    if (this.offset === this.chunks[0]!.length) {
      this.chunks.shift();
      this.offset = 0;
    }
    return this.chunks[0]!;
  }

  private compact(): void {
    const { cells } = this.peek();
    this.chunks = [];
    this.filled = this.tail.length;
    this.offset = this.size = this.discarded = 0;
    for (const cell of cells) this.push(cell);
  }
}

function isDiscarded<T>(cell: Cell<T>): boolean {
  return isSlot(cell) && cell.store === undefined;
}
