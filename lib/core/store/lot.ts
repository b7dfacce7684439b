import { type Cell, isSlot, itemOf, type Slot } from './slot.js';

/** Items that have left a store together. */
export class Lot<T> {
  constructor(
    readonly cells: readonly Cell<T>[],
    readonly bytes: number,
    /** False promises that every cell is a bare item. */
    readonly hasSlots: boolean,
  ) {}

  static of<T>(cells: readonly Cell<T>[]): Lot<T> {
    let bytes = 0;
    for (const cell of cells) if (isSlot(cell)) bytes += cell.bytes;
    return new Lot(cells, bytes, true);
  }

  get size(): number {
    return this.cells.length;
  }

  /** A fresh array, which user code is free to change. */
  items(): T[] {
    return this.hasSlots ? this.cells.map(itemOf) : (this.cells.slice() as T[]);
  }

  slots(): Slot<T>[] {
    return this.hasSlots ? this.cells.filter(isSlot) : [];
  }
}
