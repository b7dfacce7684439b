import { createHash } from 'node:crypto';
import type { Trigger } from './batch-context.js';
import type { DeadLetter, DeadLetterReason } from './dead-letter.js';
import { RecordList } from './record.js';
import { groupField, type Route } from './route.js';

/** What the processor returned. Absent when the call failed for other items. */
export interface Returned {
  readonly value: unknown;
}

/** Told as the items of a batch, and of its parts, get their outcome. */
export interface BatchOwner {
  /** Whether a flush or a write waits for this lane. */
  readonly isAwaited: boolean;
  settle(outcome: 'processed' | 'deadLettered', returned?: Returned, count?: number): void;
}

/** The id of a part of a batch, which is the same wherever the batch is divided alike. */
export function derivedId(id: string, part: string): string {
  return createHash('sha256').update(`${id}:${part}`).digest('hex').slice(0, 32);
}

/** A fixed set of items under one id, and how its delivery has gone so far. */
export class Batch<T> implements BatchOwner {
  attempts = 0;
  /** Failed attempts that count against `retry.attempts`. */
  failures = 0;
  /** Set for a parked batch, and its parts: one failure ends it, and is not announced. */
  isSingleTry = false;
  /** Whether it, or the batch it was part of, has spent its attempts on a missing foreign key. */
  hasWaitedForReference = false;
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
  /** Its lane. */
  route: Route;
  /** When its oldest item may have come. */
  since: number | undefined = undefined;
  /** How many of its items have no outcome. */
  unsettled: number;
  /** The batch it was divided from, or else its lane's flush marks. */
  owner: BatchOwner | undefined = undefined;

  constructor(
    readonly id: string,
    readonly partition: number,
    readonly trigger: Trigger,
    readonly list: RecordList<T>,
  ) {
    this.unsettled = list.size;
    this.route = this.sealedIn = partition;
  }

  settle(outcome: 'processed' | 'deadLettered', returned?: Returned, count = this.list.size): void {
    this.unsettled -= count;
    this.owner?.settle(outcome, returned, count);
  }

  get isAwaited(): boolean {
    return this.owner?.isAwaited === true;
  }

  errorAt(index: number): unknown {
    return this.itemErrors === undefined ? this.error : this.itemErrors[index];
  }

  toLetters(reason: DeadLetterReason): DeadLetter<T>[] {
    const { id, attempts, partition } = this;
    const facts = {
      attempts,
      partition,
      reason,
      ...groupField(this.route),
      ...(id !== '' && { batchId: id }),
    };
    return this.list.items().map((item, index) => ({ item, error: this.errorAt(index), ...facts }));
  }

  /**
   * The batch of the items at these ascending indexes. Its id follows from this one's, so that a
   * batch that comes again after a crash divides into the same ids.
   */
  select(indexes: readonly number[]): Batch<T> {
    if (indexes.length === this.list.size) return this;
    const list = RecordList.of(indexes.map((index) => this.list.members[index] as T));
    const part = new Batch(derivedId(this.id, indexes.join()), this.partition, this.trigger, list);
    part.owner = this;
    part.route = this.route;
    part.since = this.since;
    part.sealedIn = this.sealedIn;
    part.isSingleTry = this.isSingleTry;
    part.hasWaitedForReference = this.hasWaitedForReference;
    return part;
  }

  halves(): Batch<T>[] {
    const indexes = [...this.list.members.keys()];
    const middle = Math.ceil(indexes.length / 2);
    return [this.select(indexes.slice(0, middle)), this.select(indexes.slice(middle))];
  }
}
