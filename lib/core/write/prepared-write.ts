import type { ItemRecord } from '../model/record.js';

/** Stands for the item of a stale write. */
export const IGNORED = Symbol('ignored');

/** A write that has been routed, measured and encoded, and has changed nothing yet. */
export interface PreparedWrite<T> {
  /** What the `admission` option looks at: a Queue's item, or a Map's or Counter's key. */
  readonly subject: unknown;
  /** Equal for writes to one key. Absent in a Queue. */
  readonly identity?: { readonly id: unknown };
  /** The item as it will be stored. */
  readonly item: T | typeof IGNORED;
  readonly route: number;
  /** The room it needs: none for a write that joins an entry, unless that grows. */
  readonly items: 0 | 1;
  readonly bytes: number;
  /** What a journal would store for it, if anything. */
  readonly payload: Uint8Array | undefined;

  /** The same write, prepared again because the buffer has changed since. */
  again(): PreparedWrite<T>;
  /** Applies it, and returns the record whose outcome it shares, which `isAwaited` insists on. */
  commit(isAwaited: boolean): ItemRecord<T> | undefined;
}
