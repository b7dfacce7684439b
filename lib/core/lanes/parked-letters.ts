import type { DeadLetter } from '../model/dead-letter.js';
import { boundedError } from '../model/errors/error-copy.js';
import type { Ledger } from '../model/ledger.js';
import type { LetterView } from '../model/letter-view.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { ItemRecord } from '../model/record.js';
import { type Group, groupField, groupOf } from '../model/route.js';
import type { Keys } from './key-table.js';
import type { ParkedBatch } from './parked-batch.js';
import type { Load } from './pressure.js';

/** An error may quote its whole batch, so once this many letters are parked, only a part is kept. */
const WHOLE_ERRORS_BELOW = 100;

const NOTHING: Load = { size: 0, bytes: 0 };

/** The letters that a buffer holds, each noted in the ledger and the journal. */
export class ParkedLetters<T> {
  /** Oldest first. */
  private readonly batchOf = new Map<ItemRecord<T>, ParkedBatch<T>>();
  /** A Map's letters that a redrive would discard, and that give way when room is needed. */
  private readonly outdated = new Set<ItemRecord<T>>();
  private readonly groups = new Map<Group, Load>();

  constructor(
    private readonly ledger: Ledger,
    private readonly keys?: Pick<Keys<T>, 'forget' | 'isOutdated'>,
    private readonly journal?: Pick<JournalSession, 'park' | 'remove'>,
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
  superseded(record: ItemRecord<T>): void {
    if (!this.batchOf.has(record)) return;
    this.noteIfOutdated(record);
    this.save(record);
  }

  /** Writes a letter's parking to the journal, as it stands now. */
  save(record: ItemRecord<T>): void {
    const batch = this.batchOf.get(record);
    if (!this.journal || batch === undefined || record.journalId === undefined) return;
    const { id, size, parkedAt, isAutomatic, attempts, partition, reason } = batch.facts;
    const { isOvertaken } = batch;
    this.journal.park(record.journalId, {
      ...{ error: batch.letters.get(record), attempts, partition, reason },
      ...groupField(batch.route),
      superseded: record.isSuperseded === true,
      ...(id !== undefined && { batch: { id, size, parkedAt, isAutomatic, isOvertaken } }),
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

  clearBatch({ letters }: ParkedBatch<T>): number {
    const { size } = letters;
    this.ledger.atomically(() => letters.forEach((_, record) => this.discard(record)));
    return size;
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
  discard(record: ItemRecord<T>, wasDelivered = false): void {
    const { ledger } = this;
    this.keys?.forget(record, wasDelivered);
    if (record.journalId !== undefined) this.journal?.remove([record.journalId]);
    if (this.outdated.delete(record)) {
      ledger.outdated--;
      ledger.outdatedBytes -= record.bytes;
    }
    this.batchOf.get(record)?.letters.delete(record);
    if (this.batchOf.delete(record)) this.count(record, -1);
    ledger.changeHeld(-1, -record.bytes);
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
    if (!this.keys?.isOutdated(record) || this.outdated.has(record)) return;
    this.outdated.add(record);
    this.ledger.outdated++;
    this.ledger.outdatedBytes += record.bytes;
  }
}
