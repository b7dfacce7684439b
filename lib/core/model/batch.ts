import { createHash } from 'node:crypto';
import { Lot } from '../lanes/lot.js';
import type { Trigger } from './batch-context.js';

/** A fixed set of items under one id, and how its delivery has gone so far. */
export class Batch<T> {
  attempts = 0;
  /** Why its last attempt failed. */
  error: unknown = undefined;
  /** Each item's own error, if that attempt failed in part. */
  itemErrors: readonly unknown[] | undefined = undefined;
  /** Whether the journal has synced its id and members. */
  isSynced = false;
  /**
   * The partition that the journal notes. The parts of a replayed batch keep the first one, so that
   * they come back in one line with its other parts, however `partitions` changes.
   */
  sealedIn: number;
  /** How many of its items have no outcome. */
  unsettled: number;

  constructor(
    readonly id: string,
    readonly partition: number,
    readonly trigger: Trigger,
    readonly lot: Lot<T>,
    private readonly parent?: Batch<T>,
  ) {
    this.unsettled = lot.size;
    this.sealedIn = parent?.sealedIn ?? partition;
  }

  /** Notes that its items have their outcome, here and in each batch it was divided from. */
  settle(count = this.lot.size): void {
    this.unsettled -= count;
    this.parent?.settle(count);
  }

  errorAt(index: number): unknown {
    return this.itemErrors === undefined ? this.error : this.itemErrors[index];
  }

  /**
   * The batch of the items at these ascending indexes. Its id follows from this one's, so that a
   * batch that comes again after a crash divides into the same ids.
   */
  select(indexes: readonly number[]): Batch<T> {
    if (indexes.length === this.lot.size) return this;
    const digest = createHash('sha256').update(`${this.id}:${indexes.join()}`).digest('hex');
    const lot = Lot.of(indexes.map((index) => this.lot.cells[index] as T));
    return new Batch(digest.slice(0, 32), this.partition, this.trigger, lot, this);
  }

  halves(): Batch<T>[] {
    const indexes = [...this.lot.cells.keys()];
    const middle = Math.ceil(indexes.length / 2);
    return [this.select(indexes.slice(0, middle)), this.select(indexes.slice(middle))];
  }
}
