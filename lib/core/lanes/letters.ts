import type { DeadLetter, DeadLetterReason } from '../model/dead-letter.js';
import { boundedError } from '../model/errors/error-copy.js';
import type { Ledger } from '../model/ledger.js';
import type { LetterView } from '../model/letter-view.js';
import type { JournalSession } from '../model/ports/journal.js';
import { LANE_LINE } from '../model/ports/lease.js';
import type { ItemRecord } from '../model/record.js';
import { type Group, groupField, groupOf, type Route } from '../model/route.js';
import type { Scheduler } from '../runtime/scheduler.js';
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

  letterOf(record: ItemRecord<T>): Omit<DeadLetter<T>, 'item'> {
    const { id, attempts, partition, reason } = this.facts;
    const error = this.letters.get(record);
    return {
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

/** How many letters are cleared, or written again, in one turn of the event loop. */
export const LETTERS_PER_TURN = 5000;

const NOTHING: Load = { size: 0, bytes: 0 };

/** The letters that a buffer holds, each noted in the ledger and the journal. */
export class ParkedLetters<T> {
  /** Oldest first. */
  private readonly batchOf = new Map<ItemRecord<T>, ParkedBatch<T>>();
  /** A Map's letters that a redrive would discard, and that give way when room is needed. */
  private readonly outdated = new Set<ItemRecord<T>>();
  private readonly groups = new Map<Group, Load>();

  /** A Map's letters that no later write has superseded, by key, parked or at the handler. */
  readonly standing = new Map<unknown, Set<ItemRecord<T>>>();

  constructor(
    readonly ledger: Ledger,
    private readonly journal?: JournalSession,
  ) {}

  batches(): ParkedBatch<T>[] {
    const batches = new Set<ParkedBatch<T>>();
    let last: ParkedBatch<T> | undefined;
    // A batch's letters mostly stand together, and a million look-ups would hold the event loop.
    for (const batch of this.batchOf.values()) if (batch !== last) batches.add((last = batch));
    return [...batches];
  }

  find(record: ItemRecord<T>): ParkedBatch<T> | undefined {
    return this.batchOf.get(record);
  }

  ofGroup(group: Group): Load {
    return this.groups.get(group) ?? NOTHING;
  }

  list(): DeadLetter<T>[] {
    return Array.from(this.batchOf, ([record, batch]) => ({
      item: record.toItem(),
      ...batch.letterOf(record),
    }));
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
    if (this.ledger.parked < WHOLE_ERRORS_BELOW) return (error) => error;
    const bounded = new Map<unknown, unknown>();
    return (error) => bounded.get(error) ?? bounded.set(error, boundedError(error)).get(error);
  }

  /** Parks a record that the ledger holds, or moves a letter to another batch. */
  add(record: ItemRecord<T>, batch: ParkedBatch<T>, error: unknown): void {
    const former = this.batchOf.get(record);
    former?.letters.delete(record);
    batch.letters.set(record, error);
    this.batchOf.set(record, batch);
    if (former !== undefined) return;
    this.noteIfOutdated(record);
    this.count(record, 1);
  }

  /** The key of a letter has been written again. */
  supersede(record: ItemRecord<T>): void {
    this.forgetKey(record);
    record.isSuperseded = true;
    if (!this.batchOf.has(record)) return;
    this.noteIfOutdated(record);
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
      superseded: record.isSuperseded === true,
      ...(id !== undefined && {
        batch: { id, partOf, line, size, parkedAt, isAutomatic, isOvertaken },
      }),
    });
  }

  saveAll(batch: ParkedBatch<T>): void {
    if (this.journal) for (const record of batch.letters.keys()) this.save(record);
  }

  clear(): number {
    const { size } = this.batchOf;
    this.ledger.atomically(() => this.batchOf.forEach((_, record) => this.discard(record)));
    return size;
  }

  /**
   * Discards the letters that are parked now, and leaves the event loop free between slices. A slice
   * takes whole batches, since the rest of one would be redriven under a new id.
   */
  async clearInTurns(scheduler: Scheduler, assertOpen: () => void): Promise<number> {
    let cleared = 0;
    let turnEndsAt = LETTERS_PER_TURN;
    for (const { letters } of this.batches()) {
      cleared += letters.size;
      this.ledger.atomically(() => letters.forEach((_, record) => this.discard(record)));
      if (cleared < turnEndsAt) continue;
      turnEndsAt = cleared + LETTERS_PER_TURN;
      await scheduler.nextTurn();
      assertOpen();
    }
    return cleared;
  }

  /** Discards outdated letters, oldest first, for as long as `isOverfull` says. */
  makeRoom(isOverfull: () => boolean): void {
    this.ledger.atomically(() => {
      for (const record of this.outdated) {
        if (!isOverfull()) return;
        this.discard(record);
      }
    });
  }

  /** Lets go of a letter, parked or just taken by the handler. */
  discard(record: ItemRecord<T>): void {
    const { ledger } = this;
    this.forgetKey(record);
    if (record.journalId !== undefined) this.journal?.remove([record.journalId]);
    if (this.outdated.delete(record)) {
      ledger.outdated--;
      ledger.outdatedBytes -= record.bytes;
    }
    this.batchOf.get(record)?.letters.delete(record);
    if (this.batchOf.delete(record)) this.count(record, -1);
    ledger.changeHeld(-1, -record.bytes);
  }

  private forgetKey(record: ItemRecord<T>): void {
    if (this.standing.size === 0 || !(record instanceof Entry)) return;
    const letters = this.standing.get(record.id);
    if (letters?.delete(record) && letters.size === 0) this.standing.delete(record.id);
  }

  private count({ route, bytes }: ItemRecord<T>, sign: 1 | -1): void {
    const group = groupOf(route);
    if (group !== undefined) {
      const held = this.ofGroup(group);
      if (held.size + sign === 0) this.groups.delete(group);
      else this.groups.set(group, { size: held.size + sign, bytes: held.bytes + sign * bytes });
    }
    this.ledger.changeParked(sign, sign * bytes);
  }

  private noteIfOutdated(record: ItemRecord<T>): void {
    if (!record.isOutdated || this.outdated.has(record)) return;
    this.outdated.add(record);
    this.ledger.outdated++;
    this.ledger.outdatedBytes += record.bytes;
  }
}
