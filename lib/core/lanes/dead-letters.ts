import type { LetterHandover } from '../deliver/letter-handover.js';
import type { Batch } from '../model/batch.js';
import type { DeadLetter, DeadLetterReason } from '../model/dead-letter.js';
import { ItemNotProcessedError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';
import type { JournalSession } from '../model/ports/journal.js';
import { isRecord, type ItemRecord, QueueRecord } from '../model/record.js';
import type { Keys } from './key-table.js';

/** What failed for good: it goes to the handler, or is parked until redriven or cleared. */
export class DeadLetters<T> {
  readonly parked = new Map<ItemRecord<T>, DeadLetter<T>>();
  private readonly inProgress = new Set<Promise<void>>();

  constructor(
    private readonly buffer: string,
    private readonly ledger: Ledger,
    private readonly handover: Pick<LetterHandover<T>, 'offer' | 'announce' | 'interrupt'>,
    private readonly keys?: Pick<Keys<T>, 'release' | 'forget'>,
    private readonly journal?: Pick<JournalSession, 'park' | 'remove'>,
  ) {}

  /** The items stay in flight until the handler has answered. */
  async take(batches: readonly Batch<T>[], reason: DeadLetterReason): Promise<void> {
    const work = this.handOver(batches, reason);
    this.inProgress.add(work);
    await work;
    this.inProgress.delete(work);
  }

  async whenHandedOver(): Promise<void> {
    await Promise.all(this.inProgress);
  }

  interrupt(reason: Error): void {
    this.handover.interrupt(reason);
  }

  /** Takes back a letter that the journal had parked. */
  restore(record: ItemRecord<T>, letter: DeadLetter<T>): void {
    this.ledger.written++;
    this.ledger.deadLettered++;
    this.ledger.changeHeld(1, record.bytes);
    this.park(record, letter);
  }

  /** Writes a letter's parking to the journal, as it stands now. */
  save(record: ItemRecord<T>): void {
    const letter = this.parked.get(record);
    if (letter === undefined || record.journalId === undefined) return;
    const { error, attempts, partition, reason } = letter;
    const superseded = record.isSuperseded === true;
    this.journal?.park(record.journalId, { error, attempts, partition, reason, superseded });
  }

  list(): DeadLetter<T>[] {
    return Array.from(this.parked, ([record, letter]) => ({ ...letter, item: record.toItem() }));
  }

  clear(): number {
    const { size } = this.parked;
    this.ledger.atomically(() => this.parked.forEach((_, record) => this.discard(record)));
    return size;
  }

  discard(record: ItemRecord<T>): void {
    this.parked.delete(record);
    this.ledger.changeParked(-1, -record.bytes);
    this.release(record);
  }

  private async handOver(batches: readonly Batch<T>[], reason: DeadLetterReason): Promise<void> {
    const { buffer, ledger, handover } = this;
    const letters = batches.flatMap((batch) => batch.toLetters(reason));
    const records = batches.flatMap(({ list, partition }) =>
      list.members.map((each) => (isRecord(each) ? each : new QueueRecord(partition, each))),
    );
    // Released first, so that a handler which writes an entry again is not ignored as stale.
    for (const record of records) this.keys?.release(record, 'deadLettered');
    // Shutdown letters mean that the journal has failed. What it did sync stays pending.
    if (reason === 'shutdown') for (const record of records) record.journalId = undefined;

    const isTaken = await handover.offer(letters);

    ledger.atomically(() => {
      ledger.inFlight -= records.length;
      ledger.deadLettered += records.length;
      records.forEach((record, index) => {
        const letter = letters[index]!;
        if (isTaken) this.release(record);
        else this.park(record, letter);
        this.save(record);
        if (record.waiters === undefined) return;
        const options = { cause: letter.error };
        record.tellWaiters(new ItemNotProcessedError(buffer, 'deadLettered', options));
      });
      for (const batch of batches) batch.settle('deadLettered');
    });
    handover.announce(letters, !isTaken);
  }

  private park(record: ItemRecord<T>, letter: DeadLetter<T>): void {
    this.parked.set(record, letter);
    this.ledger.changeParked(1, record.bytes);
  }

  private release(record: ItemRecord<T>): void {
    this.keys?.forget(record);
    if (record.journalId !== undefined) this.journal?.remove([record.journalId]);
    this.ledger.changeHeld(-1, -record.bytes);
  }
}
