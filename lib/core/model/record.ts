import type { Route } from './route.js';

/** Told once what became of an item: no error if it was processed or merged. `result` may throw. */
export type Waiter = (error?: Error, result?: () => unknown) => void;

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
  waiters: Set<Waiter> | undefined = undefined;
  /** For a Map's letter: whether its key has been written again since. */
  declare isSuperseded?: boolean;
  /** For a Map's entry: whether only `putNewer` made it. */
  declare isConditional?: boolean;

  constructor(readonly route: Route) {}

  /** Whether it still waits, as opposed to having been taken by a run. */
  get waits(): boolean {
    return this.store !== undefined && !this.store.isTaken;
  }

  tellWaiters(error?: Error, result?: () => unknown): void {
    for (const waiter of this.waiters ?? []) waiter(error, result);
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
  return member instanceof ItemRecord;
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
    if (this.holds === 'records') return this.records().map((record) => record.toItem());
    return this.members.map((member) => (isRecord(member) ? member.toItem() : member));
  }

  records(): readonly ItemRecord<T>[] {
    const { members } = this;
    return this.holds === 'records' ? (members as ItemRecord<T>[]) : members.filter(isRecord);
  }
}
