import { createHash } from 'node:crypto';
import type { Trigger } from './batch-context.js';
import type { DeadLetter, DeadLetterReason } from './dead-letter.js';
import type { Log } from './ports/adapter-host.js';
import { type ItemOrRecord, RecordList } from './record.js';
import { type Group, groupField, type Route } from './route.js';

/** What the processor returned. Absent when the call failed for other items. */
export interface Returned {
  readonly value: unknown;
  /** Where each item of the processor's array came from, if it was reordered. */
  placesOf?(): number[] | undefined;
}

/** Told as the items of a batch, and of its parts, get their outcome. */
export interface BatchOwner {
  /** Whether a flush or a write waits for this lane. */
  readonly isAwaited: boolean;
  settle(outcome: 'processed' | 'deadLettered', returned?: Returned, count?: number): void;
}

/** What a store says of a parked batch that it hands out for a try. */
export interface Try {
  readonly line: number;
  /** Its place in that line, from 0, and how many stand there. */
  readonly place: number;
  readonly length: number;
  readonly ageMs: number;
  /** Whether a later batch of its line has landed. */
  readonly isOvertaken: boolean;
  /** If a timer has given its line a turn: how long since the last. Otherwise 0. */
  readonly waitedMs: number;
  /** Whether it has been cleared, redriven or outdated while it waited for its call. */
  isGone?(): boolean;
  /** From the call until its outcome is stored, `redrive()` has to leave it alone. */
  claim?(isClaimed: boolean): void;
}

/** Which of a Queue's items keep order: all of a lane's, those with equal keys, or none. */
export type Order = 'lane' | 'byKey' | 'none';

/** The id of a part of a batch, which is the same wherever the batch is divided alike. */
export function derivedId(id: string, part: string): string {
  return createHash('sha256').update(`${id}:${part}`).digest('hex').slice(0, 32);
}

/** The id of one group's part of a batch that was stored before `groupBy` was set. */
export function idOfGroup(id: string, group: Group): string {
  return derivedId(id, `group ${JSON.stringify(group)}`);
}

export function warnOfSplit(log: Log): void {
  const risk = 'Its parts have new ids, so items that had been committed may come twice.';
  log.warn(
    'split',
    (n) => `split ${n === 1 ? 'a batch' : `${n} batches`} from before groupBy was set. ${risk}`,
  );
}

/** A fixed set of items under one id. */
export class Batch<T> implements BatchOwner {
  attempts = 0;
  /** Why its last attempt failed. */
  error: unknown = undefined;
  /** Each item's own error, if that attempt failed in part. */
  itemErrors: readonly unknown[] | undefined = undefined;
  /** Whether a call may have been made under this id, by this process or an earlier one. */
  mayBeStored = false;
  /** The batches that it was cut from and that may be stored, the whole one first. */
  partOf: readonly string[] | undefined = undefined;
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
  /** The whole batch that it is a part of, or else its lane's flush marks. */
  owner: BatchOwner | undefined = undefined;
  /** For one that came through a transport: what its writer knew. */
  order: Order | undefined = undefined;
  isDivided = false;
  /** Set if it is parked, and stays so while it is tried. */
  parked: Try | undefined = undefined;
  /** The indexes of a Map's parked entries whose keys have had a later value. */
  stale: { readonly indexes: ReadonlySet<number>; readonly arePatches: boolean } | undefined =
    undefined;
  /** Set once items have been taken back from it. Any others go on in another batch. */
  isWithdrawn = false;
  /** Set, with its error, if it cannot be given to the processor at all. */
  refusal: DeadLetterReason | undefined = undefined;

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

  /** Takes back the items that `isGone` names. Returns the batch of the others, if there are any. */
  withdraw(isGone: (member: ItemOrRecord<T>) => boolean): Batch<T> | undefined {
    const { members } = this.list;
    const rest = [...members.keys()].filter((index) => !isGone(members[index] as ItemOrRecord<T>));
    this.isWithdrawn = true;
    this.unsettled -= members.length - rest.length;
    if (this.owner instanceof Batch) this.owner.unsettled -= members.length - rest.length;
    return rest.length > 0 ? this.select(rest) : undefined;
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
  select(indexes: readonly number[], id?: string): Batch<T> {
    if (indexes.length === this.list.size && id === undefined) return this;
    const members = indexes.map((index) => this.list.members[index] as ItemOrRecord<T>);
    const { partition, trigger } = this;
    id ??= derivedId(this.id, indexes.join());
    const part = new Batch(id, partition, trigger, RecordList.of(members));
    part.partOf = this.mayBeStored ? [...(this.partOf ?? []), this.id] : this.partOf;
    // Not its parent, or each part would keep alive all that it was cut from.
    part.owner = this.owner instanceof Batch ? this.owner : this;
    part.route = this.route;
    part.since = this.since;
    part.sealedIn = this.sealedIn;
    part.parked = this.parked;
    part.order = this.order;
    this.isDivided = true;
    if (this.refusal !== undefined) {
      part.refusal = this.refusal;
      part.attempts = this.attempts;
      part.itemErrors = indexes.map((index) => this.errorAt(index));
    }
    const stale = this.stale?.indexes;
    const own = stale && new Set([...indexes.keys()].filter((at) => stale.has(indexes[at]!)));
    if (own?.size) part.stale = { ...this.stale!, indexes: own };
    return part;
  }

  /** Its items in order, cut before each of these indexes. */
  cutAt(...places: number[]): Batch<T>[] {
    const indexes = [...this.list.members.keys()];
    const runs = [0, ...places].map((start, n) => indexes.slice(start, places[n]));
    return runs.filter((run) => run.length > 0).map((run) => this.select(run));
  }
}
