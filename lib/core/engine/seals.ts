import type { Trigger } from '../model/batch-context.js';
import { Batch } from '../model/batch.js';
import type { Engine } from './engine.js';
import { describeError } from '../runtime/describe-error.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { Lot } from '../lanes/lot.js';
import type { Store } from '../lanes/store.js';

/** How far a run is sealed ahead of its current batch. */
const AHEAD_ITEMS = 10_000;
const AHEAD_BATCHES = 100;

interface Planned {
  readonly id: string;
  readonly records: readonly number[];
}

/**
 * Puts each batch's id and members on disk before it leaves, so that a crash brings it back whole.
 *
 * A sync for each batch would set the pace of a fast sink, so the batches that a run is expected to
 * yield are sealed under the same sync. One that turns out otherwise is simply sealed again.
 */
export class Seals<T> {
  private readonly plans = new WeakMap<Store<T>, Planned[]>();

  constructor(
    private readonly engine: Engine<T>,
    private readonly journal: JournalSession,
  ) {}

  /** The sealed batch of a lot that has just left the front of `store`. */
  form(partition: number, trigger: Trigger, lot: Lot<T>, store: Store<T>): Batch<T> {
    const planned = this.plans.get(store)?.shift();
    const slots = lot.slots();
    if (
      planned?.records.length === slots.length &&
      slots.every(({ record }, i) => record === planned.records[i])
    ) {
      const batch = new Batch(planned.id, partition, trigger, lot);
      batch.isSynced = true;
      return batch;
    }
    const batch = new Batch(this.engine.nextBatchId(), partition, trigger, lot);
    this.write([batch]);
    this.plans.set(store, this.sealAhead(partition, trigger, store));
    return batch;
  }

  write(batches: readonly Batch<T>[]): void {
    for (const { id, sealedIn: partition, trigger, lot } of batches) {
      const records = lot.slots().map((slot) => slot.record!);
      this.journal.seal({ id, partition, trigger }, records);
    }
  }

  /** While the disk fails, the batch waits and spends no attempts. */
  async sync(batch: Batch<T>, signal: AbortSignal): Promise<void> {
    for (let failures = 1; !batch.isSynced && !signal.aborted; failures++) {
      try {
        await this.journal.sync();
        batch.isSynced = true;
      } catch (error) {
        const cause = describeError(error);
        this.engine.runtime.log.error('seal', () => `delivery waits for the journal (${cause}).`);
        await this.engine.backoff.wait(failures, signal);
      }
    }
  }

  private sealAhead(partition: number, trigger: Trigger, store: Store<T>): Planned[] {
    const { settings, ledger, retrying, transport, contents } = this.engine;
    const { batchSize, batchBytes } = settings;
    // What a failing sink leaves should be cut anew by the next start, whose options may differ.
    const isFlowing = ledger.batches > 0 && retrying.size === 0;
    // A transport forgets a batch's id at the next send, by when its removal must be on disk.
    if (!isFlowing || transport !== undefined || batchBytes < Infinity) return [];

    const batches = Math.min(AHEAD_BATCHES, Math.floor(AHEAD_ITEMS / batchSize));
    const slots = batches > 0 ? store.peek(batches * batchSize).slots() : [];
    const plan: Planned[] = [];
    for (let start = 0; start < slots.length; start += batchSize) {
      const members = slots
        .slice(start, start + batchSize)
        .filter((slot) => !contents.isVoid?.(slot));
      if (members.length === 0) continue;
      const planned = {
        id: this.engine.nextBatchId(),
        records: members.map((slot) => slot.record!),
      };
      this.journal.seal({ id: planned.id, partition, trigger }, planned.records);
      plan.push(planned);
    }
    return plan;
  }
}
