import type { Draft } from '../write/draft.js';
import type { Batch } from '../model/batch.js';
import type { Engine } from './engine.js';
import { ItemNotProcessedError } from '../model/errors/errors.js';
import { isSlot, ItemSlot, type Slot } from '../lanes/slot.js';
import type { DeadLetter, DeadLetterReason } from '../model/dead-letter.js';
import { lettersOf } from './letter-post.js';
import { tellWaiters } from './outcomes.js';

/** What failed for good: it goes to the handler, or is parked until redriven or cleared. */
export class DeadLetters<T> {
  private readonly parked = new Map<Slot<T>, DeadLetter<T>>();
  private readonly inProgress = new Set<Promise<void>>();

  constructor(private readonly engine: Engine<T>) {}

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

  /** Takes back a letter that the journal had parked. */
  restore(slot: Slot<T>, letter: DeadLetter<T>): void {
    const { ledger } = this.engine;
    ledger.written++;
    ledger.deadLettered++;
    ledger.held++;
    ledger.bytes += slot.bytes;
    this.park(slot, letter);
  }

  /** Writes a letter's parking to the journal, as it stands now. */
  record(slot: Slot<T>): void {
    const { journal, contents } = this.engine;
    const letter = this.parked.get(slot);
    if (letter === undefined || slot.record === undefined) return;
    const { error, attempts, partition, reason } = letter;
    const superseded = contents.isSuperseded(slot);
    journal?.park(slot.record, { error, attempts, partition, reason, superseded });
  }

  list(): DeadLetter<T>[] {
    return Array.from(this.parked, ([slot, letter]) => ({ ...letter, item: slot.toItem() }));
  }

  /** Writes the parked letters again, into the room they already hold. Returns how many. */
  redrive(): number {
    const { intake, stock } = this.engine;
    const drafts: Draft<T>[] = [];
    for (const slot of [...this.parked.keys()]) {
      const draft = this.draftOf(slot);
      if (draft === undefined) continue;
      this.unpark(slot);
      draft.commit(false);
      drafts.push(draft);
    }
    for (const draft of drafts) stock.partitionAt(draft.route).request('redrive');
    const redriven = drafts.filter((draft) => intake.announce(draft)).length;
    intake.review();
    return redriven;
  }

  clear(): number {
    const { size } = this.parked;
    for (const slot of this.parked.keys()) this.unpark(slot);
    this.engine.intake.review();
    return size;
  }

  private async handOver(batches: readonly Batch<T>[], reason: DeadLetterReason): Promise<void> {
    const { name, ledger, contents, post, flushes, intake } = this.engine;
    const letters = batches.flatMap((batch) => lettersOf(batch, reason));
    const slots = batches.flatMap(({ lot, partition }) =>
      lot.cells.map((cell) => (isSlot(cell) ? cell : new ItemSlot(partition, cell))),
    );
    // Released first, so that a handler which writes an entry again is not ignored as stale.
    for (const slot of slots) contents.release(slot, 'deadLettered');
    // Shutdown letters mean that the journal has failed. What it did sync stays pending.
    if (reason === 'shutdown') for (const slot of slots) slot.record = undefined;

    const isTaken = await post.offer(letters);

    ledger.inFlight -= slots.length;
    ledger.deadLettered += slots.length;
    slots.forEach((slot, index) => {
      const letter = letters[index]!;
      if (isTaken) {
        this.release(slot);
      } else {
        this.park(slot, letter);
        this.record(slot);
      }
      if (slot.waiters) {
        tellWaiters(slot, new ItemNotProcessedError(name, 'deadLettered', { cause: letter.error }));
      }
    });
    for (const batch of batches) {
      batch.settle();
      flushes.count(batch.partition, 'deadLettered', batch.lot.size);
    }
    intake.review();
    post.announce(letters, !isTaken);
  }

  /** A letter that can no longer be written, as after a lowered size limit, stays parked. */
  private draftOf(slot: Slot<T>): Draft<T> | undefined {
    try {
      return this.engine.intake.draft(() => this.engine.contents.redraft(slot));
    } catch {
      return undefined;
    }
  }

  private park(slot: Slot<T>, letter: DeadLetter<T>): void {
    this.parked.set(slot, letter);
    this.engine.ledger.parked++;
    this.engine.ledger.parkedBytes += slot.bytes;
  }

  private unpark(slot: Slot<T>): void {
    this.parked.delete(slot);
    this.engine.ledger.parked--;
    this.engine.ledger.parkedBytes -= slot.bytes;
    this.release(slot);
  }

  private release(slot: Slot<T>): void {
    const { ledger, contents, journal } = this.engine;
    ledger.held--;
    ledger.bytes -= slot.bytes;
    contents.forget(slot);
    if (slot.record !== undefined) journal?.remove([slot.record]);
  }
}
