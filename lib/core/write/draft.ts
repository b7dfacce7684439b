import type { Slot } from '../lanes/slot.js';

/** A write that has been routed, measured and encoded, and has changed nothing yet. */
export interface Draft<T> {
  /** What admission looks at: a Queue's item, or a Map's or Counter's key. */
  readonly subject: unknown;
  /** Equal for writes to one key. Absent in a Queue. */
  readonly identity?: { readonly id: unknown };
  /** The item as it will be stored, or `IGNORED` for a stale write. */
  readonly item: T | typeof IGNORED;
  readonly route: number;
  /** The room it needs: none for a write that joins an entry, unless that grows. */
  readonly items: 0 | 1;
  readonly bytes: number;

  /** The same write, worked out again because the buffer has changed since. */
  again(): Draft<T>;
  /** Applies it, and returns the slot whose outcome it shares, which `isAwaited` insists on. */
  commit(isAwaited: boolean): Slot<T> | undefined;
}

export const IGNORED = Symbol('ignored');
