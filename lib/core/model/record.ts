import type { Route } from './route.js';

/** What the processor returned for the items of a batch. `at` throws an item's error. */
export interface Results {
  at(index: number): unknown;
}

/** A writer that waits for its item's outcome. */
export interface Waiter {
  /** Whether it only counts a failure, so that nobody takes the item back from the buffer. */
  readonly onlyCounts?: boolean;
  /** Called once, with no error if the item was processed or merged. */
  settle(error?: Error, results?: Results, index?: number): void;
}

/** The writers of one entry, when there are several. */
class Waiters extends Set<Waiter> implements Waiter {
  settle(error?: Error): void {
    for (const waiter of this) waiter.settle(error);
  }
}

/** An item's size and encoded form, as far as the options need them. */
export interface Packing {
  readonly bytes: number;
  readonly payload: Uint8Array | undefined;
}

/** An item, with what the engine must know of it. */
export abstract class ItemRecord<T> {
  /** The store it was put in, until it is discarded from there. */
  store: { readonly isTaken: boolean } | undefined = undefined;
  bytes = 0;
  journalId: number | undefined = undefined;
  /** Its encoded form, kept for a transport. */
  payload: Uint8Array | undefined = undefined;
  /** Those that still wait. Most records have one at most, and a set costs more than a write. */
  waiters: Waiter | undefined = undefined;
  /** For a Map's letter: whether its key has been written again since. */
  declare isSuperseded?: boolean;
  /** For a parked letter: the part of its id that tells it from the others of its parking. */
  declare letterIndex?: number;
  /** For a Map's entry: whether only `putNewer` made it. */
  declare isConditional?: boolean;

  constructor(readonly route: Route) {}

  /** Whether it still waits, as opposed to having been taken by a run. */
  get waits(): boolean {
    return this.store !== undefined && !this.store.isTaken;
  }

  /** For a Map's letter: whether a later write stands for it, so that a redrive would discard it. */
  get isOutdated(): boolean {
    return false;
  }

  addWaiter(waiter: Waiter): void {
    const { waiters } = this;
    if (waiters === undefined) this.waiters = waiter;
    else this.waiters = (waiters instanceof Waiters ? waiters : new Waiters([waiters])).add(waiter);
  }

  /** Returns whether it was still waiting. */
  removeWaiter(waiter: Waiter): boolean {
    const { waiters } = this;
    const waited = waiters instanceof Waiters ? waiters.delete(waiter) : waiters === waiter;
    if (waited && !(waiters instanceof Waiters && waiters.size > 0)) this.waiters = undefined;
    return waited;
  }

  tellWaiters(error?: Error, results?: Results, index?: number): void {
    const { waiters } = this;
    this.waiters = undefined;
    waiters?.settle(error, results, index);
  }

  /** The item as user code sees it. */
  abstract toItem(): T;
}

export class QueueRecord<T> extends ItemRecord<T> {
  constructor(
    route: Route,
    private readonly item: T,
  ) {
    super(route);
  }

  toItem(): T {
    return this.item;
  }
}

/** A Queue holds an item bare, at the cost of one pointer, unless a feature needs its record. */
export type ItemOrRecord<T> = T | ItemRecord<T>;

export function isRecord<T>(member: ItemOrRecord<T>): member is ItemRecord<T> {
  try {
    return member instanceof ItemRecord;
  } catch {
    // An item may throw when it is looked at, as a revoked Proxy does.
    return false;
  }
}

/** Records and bare items that have left a store together. */
export class RecordList<T> {
  constructor(
    readonly members: readonly ItemOrRecord<T>[],
    readonly bytes: number,
    /** What the members are known to be, which spares asking each of them. */
    readonly holds: 'items' | 'records' | 'either',
  ) {}

  static of<T>(members: readonly ItemOrRecord<T>[]): RecordList<T> {
    let bytes = 0;
    for (const member of members) if (isRecord(member)) bytes += member.bytes;
    return new RecordList(members, bytes, 'either');
  }

  get size(): number {
    return this.members.length;
  }

  /** A fresh array, which user code is free to change. */
  items(): T[] {
    if (this.holds === 'items') return this.members.slice() as T[];
    const { members } = this;
    const items = new Array<T>(members.length);
    const areRecords = this.holds === 'records';
    // A loop, since V8 does not inline `map` over an array that was made with holes.
    for (let i = 0; i < members.length; i++) {
      const member = members[i] as ItemOrRecord<T>;
      items[i] = areRecords || isRecord(member) ? (member as ItemRecord<T>).toItem() : member;
    }
    return items;
  }

  records(): readonly ItemRecord<T>[] {
    const { members } = this;
    return this.holds === 'records' ? (members as ItemRecord<T>[]) : members.filter(isRecord);
  }
}
