import type { Keys } from '../lanes/key-table.js';
import type { LaneSet } from '../lanes/lane-set.js';
import { LETTERS_PER_TURN, type ParkedBatch, type ParkedLetters } from '../lanes/letters.js';
import type { WaitingItems } from '../lanes/waiting-items.js';
import { warnOfPatches } from '../model/key-rules.js';
import { derivedId } from '../model/batch.js';
import type { LetterIds } from '../model/letter-id.js';
import { type ItemRecord, type Packing, QueueRecord } from '../model/record.js';
import type { Writes } from './index.js';
import type { PreparedWrite, StoredWrite } from './prepare.js';

/** The write that puts a kind's letter back, or undefined if it has to stay parked. */
export type Rewrite<T> = (letter: ItemRecord<T>, isNamed: boolean) => PreparedWrite<T> | undefined;

/** Writes parked letters again, behind what waits and into the room they already hold. */
export class Redrive<T> {
  private readonly guard = this.writes.guard;
  private readonly disk = this.writes.room.limits.disk;

  constructor(
    private readonly lanes: LaneSet<T>,
    private readonly letters: ParkedLetters<T>,
    private readonly items: WaitingItems<T>,
    private readonly writes: Writes<T>,
    private readonly keys?: Keys<T>,
  ) {}

  /** Resolves with how many it wrote. */
  async run(rewrite: Rewrite<T>, ids: LetterIds): Promise<number> {
    const steps = this.steps(rewrite, ids);
    let written = 0;
    for (let isDone = false; ; await this.lanes.runtime.scheduler.nextTurn()) {
      written += this.writes.intake.commit(() => {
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
  private *steps(
    rewrite: Rewrite<T>,
    ids: LetterIds,
  ): Generator<StoredWrite<T>[], undefined, undefined> {
    let patches = 0;
    const wasClosed = this.guard.isClosed;
    const mustLeave = (batch: ParkedBatch<T>): boolean =>
      batch.isBeingTried || this.guard.isClosed !== wasClosed;
    for (const batch of this.letters.batches(ids)) {
      const whole = mustLeave(batch) ? undefined : this.writeWhole(batch, ids);
      if (whole !== undefined) yield whole;
      for (const letter of batch.letters.keys()) {
        if (mustLeave(batch)) break;
        if (ids?.has(batch.idOf(letter)) === false) continue;
        const write = this.prepare(() => rewrite(letter, ids !== undefined));
        if (write === undefined && letter.isSuperseded) patches++;
        if (write !== undefined) this.letters.discard(letter);
        write?.commit(false);
        yield write === undefined ? [] : [write];
      }
    }
    warnOfPatches(this.lanes.runtime.log, patches);
    return undefined;
  }

  /**
   * A batch that ran out of attempts may have been committed. So it goes again under its id, or if
   * it has shrunk or no longer fits the limits, in parts that name it.
   */
  private writeWhole(batch: ParkedBatch<T>, ids: LetterIds): StoredWrite<T>[] | undefined {
    const { keys } = this;
    const { facts, route, partOf } = batch;
    const letters = batch.chosen(ids);
    const wholeId = letters.length === batch.letters.size ? batch.wholeId : undefined;
    if (facts.id === undefined || facts.reason !== 'exhausted') return undefined;
    if (letters.some((each) => each.isSuperseded || keys?.hasStaleEntry(each))) return undefined;
    const { packer } = this.writes;
    const packings = this.prepare(() => letters.map((letter) => packer.pack(letter.toItem())));
    if (packings === undefined) return undefined;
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
    for (let from = 0, to; from < records.length; from = to) {
      to = this.endOfBatch(packings, from);
      const isWhole = wholeId !== undefined && to - from === records.length;
      const id = derivedId(
        facts.id,
        letters
          .slice(from, to)
          .map((each) => each.letterIndex)
          .join('+'),
      );
      const name = isWhole ? { id: wholeId, partOf: facts.partOf } : { id, partOf };
      this.items.addBatch(name, route, records.slice(from, to), packings.slice(from, to));
    }
    return records.map((record) => ({ item: record.toItem(), route }));
  }

  private endOfBatch(packings: readonly Packing[], from: number): number {
    const { batchSize, batchBytes } = this.lanes.settings;
    let to = from + 1;
    for (let { bytes } = packings[from]!; to < packings.length && to - from < batchSize; to++) {
      if ((bytes += packings[to]!.bytes) > batchBytes) break;
    }
    return to;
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
