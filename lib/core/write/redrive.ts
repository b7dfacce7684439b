import type { Turns } from '../deliver/waits.js';
import type { Keys } from '../lanes/key-table.js';
import type { ParkedBatch } from '../lanes/parked-batch.js';
import type { ParkedLetters } from '../lanes/parked-letters.js';
import type { WaitingItems } from '../lanes/waiting-items.js';
import { type ItemRecord, QueueRecord } from '../model/record.js';
import type { Settings } from '../options/settings.js';
import type { Intake } from './intake.js';
import type { JournalLimit } from './limits.js';
import type { Packer, PreparedWrite, StoredWrite } from './prepare.js';
import type { WriteGuard } from './room.js';

/** How many letters are written in one turn of the event loop. */
const LETTERS_PER_TURN = 5000;

/** The write that puts a kind's letter back, or undefined if it has to stay parked. */
export type Rewrite<T> = (letter: ItemRecord<T>) => PreparedWrite<T> | undefined;

/** Writes parked letters again, behind what waits and into the room they already hold. */
export class Redrive<T> {
  constructor(
    private readonly settings: Pick<Settings, 'batchSize' | 'batchBytes'>,
    private readonly letters: Pick<ParkedLetters<T>, 'batches' | 'discard'>,
    private readonly items: Pick<WaitingItems<T>, 'addBatch' | 'request'>,
    private readonly packer: Pick<Packer<T>, 'pack'>,
    private readonly guard: Pick<WriteGuard, 'prepare' | 'isClosed'>,
    private readonly intake: Intake<T>,
    private readonly turns: Pick<Turns, 'nextTurn'>,
    private readonly keys?: Pick<Keys<T>, 'putBack' | 'hasStaleEntry'>,
    private readonly disk?: Pick<JournalLimit, 'isBehind' | 'catchUp' | 'limitFor'>,
  ) {}

  /** Resolves with how many it wrote. */
  async run(rewrite: Rewrite<T>): Promise<number> {
    const steps = this.steps(rewrite);
    let written = 0;
    for (let isDone = false; ; await this.turns.nextTurn()) {
      written += this.intake.commit(() => {
        const writes: StoredWrite<T>[] = [];
        for (let count = 0; count < LETTERS_PER_TURN && !isDone;) {
          const step = steps.next();
          isDone = step.done === true;
          for (const write of step.value ?? []) writes.push(write);
          count += step.value?.length || 1;
          if (this.disk?.isBehind) break;
        }
        for (const { route } of writes) this.items.request(route, 'redrive');
        return writes;
      });
      if (isDone) return written;
      if (this.disk?.isBehind) await this.disk.catchUp();
    }
  }

  /** Each step writes one letter, or one batch that keeps its id. */
  private *steps(rewrite: Rewrite<T>): Generator<StoredWrite<T>[], undefined, undefined> {
    const wasClosed = this.guard.isClosed;
    const mustLeave = (batch: ParkedBatch<T>): boolean =>
      batch.isBeingTried || this.guard.isClosed !== wasClosed;
    for (const batch of this.letters.batches()) {
      const whole = mustLeave(batch) ? undefined : this.writeWhole(batch);
      if (whole !== undefined) yield whole;
      for (const letter of batch.letters.keys()) {
        if (mustLeave(batch)) break;
        const write = this.prepare(() => rewrite(letter));
        if (write !== undefined) this.letters.discard(letter);
        write?.commit(false);
        yield write === undefined ? [] : [write];
      }
    }
    return undefined;
  }

  /** A batch that ran out of attempts may have been committed, so it goes again under its id. */
  private writeWhole(batch: ParkedBatch<T>): StoredWrite<T>[] | undefined {
    const { settings, keys } = this;
    const { wholeId: id, route } = batch;
    const letters = [...batch.letters.keys()];
    if (id === undefined || batch.facts.reason !== 'exhausted') return undefined;
    if (letters.length > settings.batchSize) return undefined;
    if (letters.some((each) => each.isSuperseded || keys?.hasStaleEntry(each))) return undefined;
    const packings = this.prepare(() => letters.map((letter) => this.packer.pack(letter.toItem())));
    if (!packings || packings.reduce((sum, { bytes }) => sum + bytes, 0) > settings.batchBytes) {
      return undefined;
    }
    // A journal with no room for a copy of the batch keeps the records that it has.
    const keepsRecords = this.disk?.limitFor(packings) !== undefined;
    const records = letters.map((letter) => {
      const { journalId } = letter;
      if (keepsRecords) letter.journalId = undefined;
      this.letters.discard(letter);
      const record = keys?.putBack(letter) ?? new QueueRecord(letter.route, letter.toItem());
      if (keepsRecords) record.journalId = journalId;
      return record;
    });
    this.items.addBatch(id, route, records, packings);
    return records.map((record) => ({ item: record.toItem(), route }));
  }

  /** A letter that can no longer be written, as after a lowered size limit, stays parked. */
  private prepare<R>(work: () => R): R | undefined {
    try {
      return this.guard.prepare(work);
    } catch {
      return undefined;
    }
  }
}
