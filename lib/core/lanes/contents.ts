import type { Draft } from '../write/draft.js';
import type { Slot } from './slot.js';

/** How an item leaves the buffer, as the ledger counts it. */
export type Outcome = 'processed' | 'merged' | 'removed' | 'dropped' | 'deadLettered';

/** What differs between Queue, Map and Counter once an item is in. */
export interface Contents<T> {
  readonly type: 'queue' | 'map' | 'counter';

  /** Whether a slot has nothing to deliver. */
  readonly isVoid?: (slot: Slot<T>) => boolean;
  /** The slot no longer waits, nor is it in flight. */
  release(slot: Slot<T>, outcome: Outcome): void;

  /** Whether a dead letter's key has been written again since. */
  isSuperseded(slot: Slot<T>): boolean;
  /** The write that puts a dead letter back, or undefined if it has to stay parked. */
  redraft(slot: Slot<T>): Draft<T> | undefined;
  /** A dead letter has left the buffer. */
  forget(slot: Slot<T>): void;

  /** Makes the slot of a replayed item, and names a slot that must not share its batch. */
  restore(item: T, route: number): { slot: Slot<T>; older?: Slot<T> };
  restoreParked(item: T, route: number, isSuperseded: boolean): Slot<T>;
  /** Lets replayed items overrule what was written before they were loaded. */
  reconcile(replayed: readonly Slot<T>[]): void;
}
