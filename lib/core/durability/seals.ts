import type { Batch } from '../deliver/batch.js';
import type { Engine } from '../engine/engine.js';
import { describeError } from '../logging/describe-error.js';
import type { JournalSession } from '../ports/journal.js';

/** Puts each batch's id and members on disk before it leaves, so that a crash brings it back whole. */
export class Seals<T> {
  constructor(
    private readonly engine: Engine<T>,
    private readonly journal: JournalSession,
  ) {}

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
}
