import type { Store } from './store.js';

/** Told once what became of an item: nothing if it was processed or merged, else why not. */
export type Waiter = (error?: Error) => void;

/** An item, with what the engine must know of it. */
export abstract class Slot<T> {
  /** The store it was put in, until it is discarded from there. */
  store: Store<T> | undefined = undefined;
  bytes = 0;
  /** Its id in the journal. */
  record: number | undefined = undefined;
  /** Its encoded form, kept for a transport. */
  payload: Uint8Array | undefined = undefined;
  waiters: Set<Waiter> | undefined = undefined;

  constructor(
    /** Its partition is `route % partitions`. */
    readonly route: number,
  ) {}

  /** Whether it still waits, as opposed to having been taken by a run. */
  get waits(): boolean {
    return this.store !== undefined && !this.store.isTaken;
  }

  /** The item as user code sees it. */
  abstract toItem(): T;
}

/** A Queue's item. */
export class ItemSlot<T> extends Slot<T> {
  constructor(
    route: number,
    private readonly item: T,
  ) {
    super(route);
  }

  toItem(): T {
    return this.item;
  }
}

/** A Queue holds an item bare, at the cost of one pointer, unless a feature needs its slot. */
export type Cell<T> = T | Slot<T>;

export function isSlot<T>(cell: Cell<T>): cell is Slot<T> {
  return cell instanceof Slot;
}

export function itemOf<T>(cell: Cell<T>): T {
  return isSlot(cell) ? cell.toItem() : cell;
}
