import { types } from 'node:util';
import { BufferError } from '../../flow/errors/buffer.error.js';
import { returnedToWriters } from '../deliver/failures.js';
import { Batch, type Returned, type Try } from '../model/batch.js';
import type { DeadLetterReason } from '../model/dead-letter.js';
import { ItemNotProcessedError, label } from '../model/errors/errors.js';
import { isDataError } from '../model/errors/evidence.js';
import type { Ledger, Outcome } from '../model/ledger.js';
import type { JournalSession } from '../model/ports/journal.js';
import { LANE_LINE, type LetterStore } from '../model/ports/lease.js';
import {
  isRecord,
  type ItemOrRecord,
  type ItemRecord,
  QueueRecord,
  RecordList,
  type Results,
} from '../model/record.js';
import { routeHash } from '../model/route.js';
import type { Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Keys } from './key-table.js';
import { ParkedBatch, type ParkedFacts, type ParkedLetters } from './letters.js';

type FinalOutcome = Exclude<Outcome, 'deadLettered'>;

/** Carries each outcome to all who keep track: keys, waiting writers, letters, journal and ledger. */
export class Outcomes<T> implements LetterStore<T> {
  readonly ledger: Ledger = this.letters.ledger;

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    private readonly letters: ParkedLetters<T>,
    private readonly keys?: Keys<T>,
    private readonly journal?: JournalSession,
  ) {}

  done(batch: Batch<T>, returned?: Returned): void {
    if (returned !== undefined) this.ledger.batches++;
    batch.settle('processed', returned);
    if (batch.isAwaited) tellResults(this.runtime.name, batch.list, returned);
    this.settleTaken(batch.list, 'processed');
  }

  /** The items stay in flight until the handler has answered. */
  withhold(batch: Batch<T>, reason: DeadLetterReason): void {
    for (const record of batch.parked ? [] : batch.list.records()) {
      // Released first, so that a handler which writes an entry again is not ignored as stale.
      this.keys?.release(record, 'deadLettered');
      // Shutdown letters mean that the journal has failed. What it did sync stays pending.
      if (reason === 'shutdown') record.journalId = undefined;
    }
  }

  remove(batch: Batch<T>, reason?: DeadLetterReason): void {
    const { letters } = this;
    this.ledger.atomically(() => {
      const records = batch.parked ? this.stillParked(batch) : this.countAsLetters(batch, reason);
      for (const record of records) letters.discard(record);
    });
  }

  park(batch: Batch<T>, reason: DeadLetterReason, line: number | undefined): void {
    this.ledger.atomically(() => this.keep(batch, reason, line));
  }

  /** Call it inside `ledger.atomically`. Undefined if none of its items is left to park. */
  keep(
    batch: Batch<T>,
    reason: DeadLetterReason,
    line: number | undefined,
  ): ParkedBatch<T> | undefined {
    const { letters } = this;
    const fate = { reason, isAutomatic: line !== undefined, line: line ?? LANE_LINE };
    const parked = batch.parked ? this.parkedOf(batch) : this.newParking(batch, fate);
    if (parked === undefined) return undefined;
    parked.facts = { ...parked.facts, ...fate };
    parked.willRedrive = false;
    const returned = returnedToWriters(this.settings, batch);
    const records = batch.parked ? batch.list.records() : this.countAsLetters(batch, reason);
    const keep = letters.errorKeeper();
    records.forEach((record, index) => {
      if (returned.has(index)) return letters.discard(record);
      if (batch.parked && !parked.letters.has(record)) return;
      letters.add(record, parked, keep(batch.errorAt(index)));
    });
    if (returned.size === records.length) return undefined;
    letters.saveAll(parked);
    if (reason !== 'shutdown') letters.trim(records.length - returned.size);
    return parked;
  }

  // Letters stay parked throughout a try, so that one which fails, or a crash, changes nothing.

  /** The batch to call the processor with, unless it has to wait for the lane's other batches. */
  toTry(
    parked: ParkedBatch<T>,
    turn: Pick<Try, 'place' | 'length' | 'waitedMs'>,
  ): Batch<T> | undefined {
    const { runtime, letters, keys } = this;
    const records = [...parked.letters.keys()];
    const isBehind = (record: ItemRecord<T>): boolean => keys?.hasStaleEntry(record) === true;
    if (records.some(isBehind)) return undefined;
    if (parked.wholeId === undefined) {
      const { partOf } = parked;
      parked.facts = { ...parked.facts, id: runtime.nextId(), partOf, size: records.length };
      letters.saveAll(parked);
    }
    const { facts, route, isOvertaken } = parked;
    const partition = routeHash(route) % this.settings.partitions;
    const batch = new Batch(facts.id!, partition, 'redrive', RecordList.of<T>(records));
    batch.route = route;
    batch.since = parked.since;
    batch.partOf = facts.partOf;
    batch.attempts = facts.attempts;
    // After a crash it would come again whole and with an id of its own, synced or not.
    batch.isSynced = !parked.isNewPart;
    batch.mayBeStored = true;
    parked.isNewPart = false;
    // A patch of `merge` may still go, as long as it goes ahead of the newer one.
    const isStale = (each: ItemRecord<T>): boolean =>
      each.isOutdated || (isOvertaken && each.isSuperseded === true);
    const indexes = [...records.keys()].filter((index) => isStale(records[index]!));
    if (indexes.length > 0)
      batch.stale = { indexes: new Set(indexes), arePatches: !records[indexes[0]!]!.isOutdated };
    batch.parked = {
      ...turn,
      line: facts.line,
      ageMs: runtime.clock.now() - parked.parkedSince,
      isOvertaken,
      isGone: () => records.some((each) => !letters.find(each) || isStale(each) || isBehind(each)),
      claim: (isClaimed) => {
        parked.isBeingTried = isClaimed;
        // Its parts may have been parked apart.
        for (const record of isClaimed ? [] : records) {
          const part = letters.find(record);
          if (part !== undefined) part.isBeingTried = false;
        }
      },
    };
    return batch;
  }

  parkedOf(batch: Batch<T>): ParkedBatch<T> | undefined {
    const member = batch.list.records().find((record) => this.letters.find(record));
    return member && this.letters.find(member);
  }

  /** Parks a part of a tried batch under its own id. */
  parkApart(whole: ParkedBatch<T>, { id, partOf, list }: Batch<T>): ParkedBatch<T> {
    const part = whole.part({ id, partOf, size: list.size });
    for (const record of list.records()) {
      if (whole.letters.has(record)) this.letters.add(record, part, whole.letters.get(record));
    }
    this.letters.saveAll(part);
    return part;
  }

  /** The letters count as written again, as after `redrive()`, and as processed. */
  delivered(batch: Batch<T>, returned?: Returned): void {
    const { ledger } = this;
    ledger.atomically(() => {
      if (returned !== undefined) ledger.batches++;
      ledger.written += batch.list.size;
      ledger.processed += batch.list.size;
      for (const record of this.stillParked(batch)) this.keys?.noteDelivered(record);
      this.remove(batch);
    });
  }

  overtake(parked: ParkedBatch<T>): void {
    parked.isOvertaken = true;
    this.letters.saveAll(parked);
    this.letters.trim(parked.letters.size);
  }

  leave(batch: Batch<T>): void {
    const parked = this.parkedOf(batch);
    if (parked === undefined) return;
    parked.willRedrive = false;
    parked.facts = { ...parked.facts, isAutomatic: false };
    this.letters.saveAll(parked);
  }

  /** Settles items that a run had taken. */
  settleTaken(list: RecordList<T>, outcome: FinalOutcome): void {
    this.ledger.inFlight -= list.size;
    this.settle(list, outcome);
  }

  /** Settles items that have left their store. */
  settle(list: RecordList<T>, outcome: FinalOutcome): void {
    if (list.holds !== 'items') this.release(list, outcome);
    this.ledger[outcome] += list.size;
    this.ledger.changeHeld(-list.size, -list.bytes);
  }

  /** Settles a dropped item whose room is taken at once by another. */
  countDropped(member: ItemOrRecord<T>): void {
    if (isRecord(member)) this.release(RecordList.of<T>([member]), 'dropped');
    this.ledger.dropped++;
  }

  private newParking(
    { id, partOf, list, partition, attempts, route, since }: Batch<T>,
    fate: Pick<ParkedFacts, 'reason' | 'isAutomatic' | 'line'>,
  ): ParkedBatch<T> {
    const facts = { id: id || undefined, partOf, size: list.size, partition, attempts, ...fate };
    return new ParkedBatch(
      { ...facts, parkedAt: Date.now() },
      route,
      this.runtime.clock.now(),
      since,
    );
  }

  private stillParked({ list }: Batch<T>): ItemRecord<T>[] {
    return list.records().filter((record) => this.letters.find(record));
  }

  /** Gives items in flight their outcome, and returns a record for each. */
  private countAsLetters(batch: Batch<T>, reason?: DeadLetterReason): ItemRecord<T>[] {
    const { list, route } = batch;
    this.ledger.inFlight -= list.size;
    this.ledger.deadLettered += list.size;
    batch.settle('deadLettered');
    return list.members.map((member, index) => {
      if (!isRecord(member)) return new QueueRecord(route, member);
      if (member.waiters === undefined) return member;
      const cause = batch.errorAt(index);
      // An item that only shared a batch with a bad one may well succeed in another.
      const isJudged = list.size === 1 || batch.itemErrors !== undefined;
      const isBadItem = isJudged && (reason === 'nonRetryable' || isDataError(cause));
      const error = new ItemNotProcessedError(this.runtime.name, 'deadLettered', { cause });
      member.tellWaiters(Object.defineProperty(error, 'isBadItem', { value: isBadItem }));
      return member;
    });
  }

  private release(list: RecordList<T>, outcome: FinalOutcome): void {
    const { keys } = this;
    const buffer = this.runtime.name;
    const records = list.records();
    const isLost = outcome === 'dropped' || outcome === 'removed';
    for (let i = 0; i < records.length; i++) {
      const record = records[i]!;
      keys?.release(record, outcome);
      if (record.waiters === undefined) continue;
      record.tellWaiters(isLost ? new ItemNotProcessedError(buffer, outcome) : undefined);
    }
    this.journal?.remove(records.map((record) => record.journalId!));
  }
}

/** Tells the writers of a processed batch, and gives each its place in what the processor returned. */
function tellResults<T>(buffer: string, list: RecordList<T>, returned: Returned | undefined): void {
  let values: readonly unknown[] | undefined;
  const results: Results = {
    at(index) {
      values ??= inBatchOrder(buffer, list.size, returned, returned?.placesOf?.());
      const value = values[index];
      if (isError(value)) throw value;
      return value;
    },
  };
  const { members, holds } = list;
  for (let index = 0; index < members.length; index++) {
    const member = members[index];
    if (holds === 'records' || isRecord(member)) {
      (member as ItemRecord<T>).tellWaiters(undefined, results, index);
    }
  }
}

/** The last test knows an error of another realm, but costs too much to put to every result. */
function isError(value: unknown): value is Error {
  if (typeof value !== 'object' || value === null || !('message' in value)) return false;
  return value instanceof Error || types.isNativeError(value);
}

function inBatchOrder(
  buffer: string,
  size: number,
  returned: Returned | undefined,
  places: readonly number[] | undefined,
): readonly unknown[] {
  const value = returned?.value;
  if (!Array.isArray(value) || value.length !== size) {
    const got = Array.isArray(value) ? `an array of ${value.length}` : 'no array';
    const fact = returned ? `returned ${got} for a batch of ${size}` : 'threw a PartialBatchError';
    const rule = "until: 'result' needs an array with a result, or an Error, for each item";
    const message = `${label(buffer)}: the item was processed, but the processor ${fact}; ${rule}.`;
    throw new BufferError('BUFFER_NO_RESULT', message);
  }
  const given = value as unknown[];
  if (places === undefined) return given;
  const results = new Array<unknown>(size);
  places.forEach((place, index) => (results[place] = given[index]));
  return results;
}
