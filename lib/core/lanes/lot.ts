import { type Cell, isSlot, itemOf, type Slot } from './slot.js';

/** What cells are known to be, which spares asking each of them. */
export type Makeup = 'bare' | 'slots' | 'mixed';

/** Items that have left a store together. */
export class Lot<T> {
  constructor(
    readonly cells: readonly Cell<T>[],
    readonly bytes: number,
    readonly makeup: Makeup,
  ) {}

  static of<T>(cells: readonly Cell<T>[]): Lot<T> {
    let bytes = 0;
    for (const cell of cells) if (isSlot(cell)) bytes += cell.bytes;
    return new Lot(cells, bytes, 'mixed');
  }

  get size(): number {
    return this.cells.length;
  }

  /** A fresh array, which user code is free to change. */
  items(): T[] {
    if (this.makeup === 'bare') return this.cells.slice() as T[];
    return this.makeup === 'slots'
      ? this.slots().map((slot) => slot.toItem())
      : this.cells.map(itemOf);
  }

  slots(): readonly Slot<T>[] {
    return this.makeup === 'slots' ? (this.cells as Slot<T>[]) : this.cells.filter(isSlot);
  }
}
