import type { BufferStats } from '../model/buffer-stats.js';
import type { DeadLetter, DeadLetterReason } from '../model/dead-letter.js';
import { errorChain, textOf } from '../model/errors/error-chain.js';
import { boundedError } from '../model/errors/error-copy.js';
import type { Ledger } from '../model/ledger.js';
import {
  byId,
  letterId,
  type LetterIds,
  type LetterPage,
  ParkingNames,
  parkingOf,
} from '../model/letter-id.js';
import { LETTERS_SHARE, type LetterView, reportDropped } from '../model/letter-view.js';
import type { JournalSession, Parking } from '../model/ports/journal.js';
import { LANE_LINE } from '../model/ports/lease.js';
import type { ItemRecord } from '../model/record.js';
import { type Group, groupField, groupOf, type Route } from '../model/route.js';
import type { Settings } from '../options/settings.js';
import { heapLimit } from '../runtime/heap.js';
import type { Runtime } from '../runtime/runtime.js';
import { weigh } from '../runtime/weigh.js';
import { Entry } from './entry.js';
import type { Load } from './pressure.js';

/** What the letters of one batch have in common. */
export interface ParkedFacts {
  /** Absent if it never had one, or if a journal of format 1 parked it. */
  readonly id: string | undefined;
  readonly partOf?: readonly string[];
  /** How many items it had under that id. */
  readonly size: number;
  readonly partition: number;
  readonly reason: DeadLetterReason;
  readonly attempts: number;
  /** In milliseconds since 1970, since it has to outlast the process. */
  readonly parkedAt: number;
  /** Whether it is one for `retry.autoRedrive`. False if only a person can know that a try is right. */
  readonly isAutomatic: boolean;
  /** The line in which it is then tried. */
  readonly line: number;
}

/** The letters that were parked together, and so can be redriven under their batch's id. */
export class ParkedBatch<T> {
  /** Each letter's record, with its error. */
  readonly letters = new Map<ItemRecord<T>, unknown>();
  /** Whether it is in its lane's `ParkedLines` now. Unlike `facts.isAutomatic`, it is not stored. */
  willRedrive = false;
  /** Whether a later batch of its lane has succeeded. */
  isOvertaken = false;
  isBeingTried = false;
  /** Whether a try has just cut it from another. A journal has to sync that before it goes. */
  isNewPart = false;
  /** What the ids of its letters begin with. It is named as it gets its first letter. */
  name = '';

  constructor(
    public facts: ParkedFacts,
    /** The lane that delivers it, which is its partition unless `partitions` has changed. */
    readonly route: Route,
    /** By the buffer's clock, as `facts.parkedAt` is by the calendar. */
    readonly parkedSince: number,
    /** When its oldest item may have come. */
    readonly since = parkedSince,
  ) {}

  /** An empty batch for some of its letters. */
  part(changes: Partial<ParkedFacts>): ParkedBatch<T> {
    const part = new ParkedBatch<T>(
      { ...this.facts, ...changes },
      this.route,
      this.parkedSince,
      this.since,
    );
    part.isOvertaken = this.isOvertaken;
    part.willRedrive = this.willRedrive;
    part.isBeingTried = this.isBeingTried;
    part.isNewPart = true;
    part.name = this.name;
    return part;
  }

  /** Its id, as long as that stands for exactly these items. */
  get wholeId(): string | undefined {
    return this.letters.size === this.facts.size ? this.facts.id : undefined;
  }

  /** What any new batch of its letters is a part of. */
  get partOf(): readonly string[] | undefined {
    const { id, partOf = [] } = this.facts;
    return id === undefined ? undefined : [...partOf, id];
  }

  /** Whether it is still to be tried. */
  get isLive(): boolean {
    return this.willRedrive && this.letters.size > 0;
  }

  idOf(record: ItemRecord<T>): string {
    return letterId(this.name, record.letterIndex!);
  }

  /** Its letters, or those of them that are named. */
  chosen(ids: LetterIds): ItemRecord<T>[] {
    const records = [...this.letters.keys()];
    return ids === undefined ? records : records.filter((record) => ids.has(this.idOf(record)));
  }

  letterOf(record: ItemRecord<T>): DeadLetter<T> {
    const { id, attempts, partition, reason, parkedAt } = this.facts;
    const error = this.letters.get(record);
    return {
      id: this.idOf(record),
      ...(parkedAt > 0 && { at: parkedAt }),
      item: record.toItem(),
      error,
      attempts,
      partition,
      reason,
      ...groupField(this.route),
      ...(id !== undefined && { batchId: id }),
    };
  }
}

/** An error may quote its whole batch, so once this many letters are parked, only a part is kept. */
const WHOLE_ERRORS_BELOW = 100;
const SMALL_ERROR_BYTES = 4096;

/** How many letters are cleared, or written again, in one turn of the event loop. */
export const LETTERS_PER_TURN = 5000;

const NOTHING: Load = { size: 0, bytes: 0 };

/** The letters that a buffer holds, each noted in the ledger and the journal. */
export class ParkedLetters<T> {
  /** Oldest first. */
  private readonly batchOf = new Map<ItemRecord<T>, ParkedBatch<T>>();
  /**
   * Those that give way when room is needed: a Map's that a redrive would discard, and under `auto`,
   * those that were made on evidence alone.
   */
  private readonly outdated = new Set<ItemRecord<T>>();
  private readonly groups = new Map<Group, Load>();
  /** Made when a key is first asked for. */
  private byKey: Map<unknown, Set<ItemRecord<T>>> | undefined = undefined;
  private readonly names = new ParkingNames();

  /** A Map's letters that no later write has superseded, by key, parked or at the handler. */
  readonly standing = new Map<unknown, Set<ItemRecord<T>>>();

  private readonly budget = this.settings.isAuto ? new LetterBudget<T>(this.settings) : undefined;
  private dropped = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    readonly ledger: Ledger,
    private readonly journal?: JournalSession,
  ) {}

  /** Under `auto`. */
  stats(): BufferStats['letters'] {
    const { budget, dropped } = this;
    return budget && { dropped, isNearLimit: budget.isHalfSpent };
  }

  /** All, or those that may hold a letter of these ids. */
  batches(ids?: LetterIds): ParkedBatch<T>[] {
    const batches = new Set<ParkedBatch<T>>();
    let last: ParkedBatch<T> | undefined;
    // A batch's letters mostly stand together, and a million look-ups would hold the event loop.
    for (const batch of this.batchOf.values()) if (batch !== last) batches.add((last = batch));
    if (ids === undefined) return [...batches];
    const names = new Set(Array.from(ids, parkingOf));
    return [...batches].filter(({ name }) => names.has(name));
  }

  find(record: ItemRecord<T>): ParkedBatch<T> | undefined {
    return this.batchOf.get(record);
  }

  ofKey(id: unknown): Iterable<ItemRecord<T>> {
    if (this.byKey === undefined) {
      this.byKey = new Map();
      for (const record of this.batchOf.keys()) this.file(record, 1);
    }
    return this.byKey.get(id) ?? [];
  }

  ofGroup(group: Group): Load {
    return this.groups.get(group) ?? NOTHING;
  }

  list({ limit, after = '' }: LetterPage): DeadLetter<T>[] {
    const first = parkingOf(after);
    const batches = this.batches().filter(({ name }) => name >= first);
    batches.sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
    const page: DeadLetter<T>[] = [];
    batches.every((batch, place) => {
      let room = limit;
      for (const record of batch.letters.keys()) {
        if (batch.name === first && batch.idOf(record) <= after) continue;
        page.push(batch.letterOf(record));
        if (--room === 0) break;
      }
      // The parts of one parking share its name, and their letters may alternate.
      return page.length < limit || batches[place + 1]?.name === batch.name;
    });
    return page.sort(byId).slice(0, limit);
  }

  /** Oldest first. It copies nothing, so it may be read over many turns while letters come and go. */
  *views(): Iterable<LetterView> {
    for (const [record, { letters, facts, route, willRedrive }] of this.batchOf) {
      const { reason, parkedAt } = facts;
      const error = letters.get(record);
      const readItem = (): T => record.toItem();
      yield { error, reason, group: groupOf(route), parkedAt, willRedrive, readItem };
    }
  }

  /** What letters that are parked now keep of their errors. */
  errorKeeper(): (error: unknown) => unknown {
    // Those that are kept whole take a quarter of `capacityBytes` at most, or else are small.
    const most = Math.max(SMALL_ERROR_BYTES, this.settings.capacityBytes / 4 / WHOLE_ERRORS_BELOW);
    const kept = new Map<unknown, unknown>();
    const keep = (error: unknown): unknown => {
      const isAmongFirst = this.ledger.parked < WHOLE_ERRORS_BELOW;
      const isWhole = isAmongFirst && (most === Infinity || weighError(error) <= most);
      return isWhole ? error : boundedError(error);
    };
    return (error) => kept.get(error) ?? kept.set(error, keep(error)).get(error);
  }

  /** Parks a record that the ledger holds, or moves a letter to another batch. */
  add(record: ItemRecord<T>, batch: ParkedBatch<T>, error: unknown): void {
    const former = this.batchOf.get(record);
    former?.letters.delete(record);
    batch.name ||= this.names.next();
    record.letterIndex ??= batch.letters.size;
    batch.letters.set(record, error);
    this.batchOf.set(record, batch);
    this.review(record, batch);
    if (former === undefined) this.count(record, 1);
  }

  /** Parks a journal's letter. One from an earlier release gets an id now, and keeps it. */
  restore(record: ItemRecord<T>, batch: ParkedBatch<T>, parking: Parking): void {
    const { name, index, error, superseded } = parking;
    if (name !== undefined) this.names.follow((batch.name ||= name));
    const hasId = name === batch.name && index !== undefined;
    // Past any index that the batch had, should an earlier release have saved only some anew.
    record.letterIndex = hasId ? index : batch.facts.size + batch.letters.size;
    this.add(record, batch, error);
    if (!hasId || (record.isSuperseded === true) !== superseded) this.save(record);
  }

  /** The key of a letter has been written again. */
  supersede(record: ItemRecord<T>): void {
    this.forgetKey(record);
    record.isSuperseded = true;
    const batch = this.batchOf.get(record);
    if (batch === undefined) return;
    this.review(record, batch);
    this.save(record);
  }

  /** Writes a letter's parking to the journal, as it stands now. */
  save(record: ItemRecord<T>): void {
    const batch = this.batchOf.get(record);
    if (!this.journal || batch === undefined || record.journalId === undefined) return;
    const { id, partOf, size, parkedAt, isAutomatic, attempts, partition, reason } = batch.facts;
    const { isOvertaken } = batch;
    const line = batch.facts.line === LANE_LINE ? undefined : batch.facts.line;
    this.journal.park(record.journalId, {
      ...{ error: batch.letters.get(record), attempts, partition, reason },
      ...groupField(batch.route),
      name: batch.name,
      index: record.letterIndex,
      superseded: record.isSuperseded === true,
      ...(id !== undefined && {
        batch: { id, partOf, line, size, parkedAt, isAutomatic, isOvertaken },
      }),
    });
  }

  /** Its facts have changed. */
  saveAll(batch: ParkedBatch<T>): void {
    if (this.budget) for (const record of batch.letters.keys()) this.review(record, batch);
    if (this.journal) for (const record of batch.letters.keys()) this.save(record);
  }

  /**
   * Drops the oldest letters that pass `auto`'s limits, now that this many have come. It drops at
   * most twice as many, so that what an earlier start has left goes only by degrees.
   */
  trim(added: number): void {
    for (let left = 2 * added; left > 0; left--) {
      const record = this.budget?.oldestBeyond();
      if (record === undefined) return;
      this.drop(record);
    }
  }

  clear(ids: LetterIds): number {
    if (ids !== undefined) {
      const records = this.batches(ids).flatMap((batch) => batch.chosen(ids));
      this.ledger.atomically(() => records.forEach((record) => this.discard(record)));
      return records.length;
    }
    const { size } = this.batchOf;
    this.ledger.atomically(() => this.batchOf.forEach((_, record) => this.discard(record)));
    return size;
  }

  /**
   * Discards the letters that are parked now, and leaves the event loop free between slices. A slice
   * takes whole batches, since the rest of one would be redriven under a new id.
   */
  async clearInTurns(assertOpen: () => void): Promise<number> {
    let cleared = 0;
    let turnEndsAt = LETTERS_PER_TURN;
    for (const { letters } of this.batches()) {
      cleared += letters.size;
      this.ledger.atomically(() => letters.forEach((_, record) => this.discard(record)));
      if (cleared < turnEndsAt) continue;
      turnEndsAt = cleared + LETTERS_PER_TURN;
      await this.runtime.scheduler.nextTurn();
      assertOpen();
    }
    return cleared;
  }

  /** Discards letters that give way, oldest first, for as long as `isOverfull` says. */
  makeRoom(isOverfull: () => boolean): void {
    this.ledger.atomically(() => {
      for (const record of this.outdated) {
        if (!isOverfull()) return;
        this.drop(record);
      }
    });
  }

  /** Lets go of a letter, parked or just taken by the handler. */
  discard(record: ItemRecord<T>): void {
    const { ledger } = this;
    this.forgetKey(record);
    if (record.journalId !== undefined) this.journal?.remove([record.journalId]);
    this.setGivesWay(record, false);
    this.budget?.remove(record);
    this.batchOf.get(record)?.letters.delete(record);
    if (this.batchOf.delete(record)) this.count(record, -1);
    ledger.changeHeld(-1, -record.bytes);
  }

  private forgetKey(record: ItemRecord<T>): void {
    if (this.standing.size === 0 || !(record instanceof Entry)) return;
    const letters = this.standing.get(record.id);
    if (letters?.delete(record) && letters.size === 0) this.standing.delete(record.id);
  }

  private file(record: ItemRecord<T>, sign: 1 | -1): void {
    const { byKey } = this;
    if (byKey === undefined || !(record instanceof Entry)) return;
    const letters = byKey.get(record.id) ?? new Set();
    if (sign > 0) byKey.set(record.id, letters.add(record));
    else if (letters.delete(record) && letters.size === 0) byKey.delete(record.id);
  }

  private count(record: ItemRecord<T>, sign: 1 | -1): void {
    this.file(record, sign);
    const { route, bytes } = record;
    const group = groupOf(route);
    if (group !== undefined) {
      const held = this.ofGroup(group);
      if (held.size + sign === 0) this.groups.delete(group);
      else this.groups.set(group, { size: held.size + sign, bytes: held.bytes + sign * bytes });
    }
    this.ledger.changeParked(sign, sign * bytes);
  }

  private drop(record: ItemRecord<T>): void {
    // A later value stands for an outdated letter, so nothing is lost with it.
    if (!record.isOutdated) {
      this.dropped++;
      reportDropped(this.runtime.log, 1);
    }
    this.discard(record);
  }

  private review(record: ItemRecord<T>, { facts, isOvertaken }: ParkedBatch<T>): void {
    const isOpen = this.budget !== undefined && facts.isAutomatic && !isOvertaken;
    this.budget?.place(record, isOpen);
    this.setGivesWay(record, isOpen || record.isOutdated);
  }

  private setGivesWay(record: ItemRecord<T>, givesWay: boolean): void {
    const { outdated, ledger } = this;
    if (givesWay === outdated.has(record)) return;
    if (givesWay) outdated.add(record);
    else outdated.delete(record);
    ledger.outdated += givesWay ? 1 : -1;
    ledger.outdatedBytes += givesWay ? record.bytes : -record.bytes;
  }
}

/** An error's message and cause are not enumerable, so `weigh` would miss them. */
function weighError(error: unknown): number {
  const chain = errorChain(error);
  return weigh([error, ...chain, ...chain.map((link) => textOf(link, 'message'))]);
}

/** About what a letter takes of the heap beside its item, most of it for its error. */
const LETTER_BYTES = 3000;

/** Some letters, oldest first, and the shares of the capacity and of the heap that they may take. */
class Pool<T> {
  readonly weights = new Map<ItemRecord<T>, number>();
  weight = 0;
  bytes = 0;

  constructor(readonly shares: { readonly capacity: number; readonly heap: number }) {}
}

/** Keeps `auto`'s letters from filling the buffer or the heap. */
class LetterBudget<T> {
  /** Those that may yet land take any room that no write needs. */
  private readonly open = new Pool<T>({ capacity: 1, heap: 0.25 });
  private readonly others = new Pool<T>({ capacity: LETTERS_SHARE, heap: 0.1 });
  private heapBytes: number | undefined = undefined;

  constructor(private readonly settings: Settings) {}

  get isHalfSpent(): boolean {
    return Math.max(this.spent(this.open), this.spent(this.others)) >= 0.5;
  }

  place(record: ItemRecord<T>, isOpen: boolean): void {
    const pool = isOpen ? this.open : this.others;
    if (pool.weights.has(record)) return;
    const weight = this.remove(record) ?? LETTER_BYTES + weigh(record.toItem());
    pool.weights.set(record, weight);
    pool.weight += weight;
    pool.bytes += record.bytes;
  }

  /** Returns its weight. */
  remove(record: ItemRecord<T>): number | undefined {
    const pool = this.open.weights.has(record) ? this.open : this.others;
    const weight = pool.weights.get(record);
    if (!pool.weights.delete(record)) return undefined;
    pool.weight -= weight!;
    pool.bytes -= record.bytes;
    return weight;
  }

  /** The latest of a pool always stays. */
  oldestBeyond(): ItemRecord<T> | undefined {
    const pool = [this.others, this.open].find(
      (each) => each.weights.size > 1 && this.spent(each) > 1,
    );
    return pool?.weights.keys().next().value;
  }

  private spent({ weights, weight, bytes, shares }: Pool<T>): number {
    const { capacity, capacityBytes } = this.settings;
    if (weights.size === 0) return 0;
    const ofCapacity = Math.max(weights.size / capacity, bytes / capacityBytes) / shares.capacity;
    return Math.max(ofCapacity, weight / (this.heapBytes ??= heapLimit()) / shares.heap);
  }
}
