import type { Job } from 'bullmq';
import { describeError } from '../../core/runtime/describe-error.js';
import type { TransportHost } from '../../core/model/ports/transport.js';
import { type LetterStore, PARKED_PROGRESS } from '../letters/letter-store.js';
import type { Mark, NewestValues } from '../letters/newest-values.js';
import {
  type IndexedLetter,
  itemsOf,
  parkLetters,
  parkUndecodable,
} from '../letters/parked-batch.js';
import type { TransportSettings } from '../transport-options.js';
import { TransportError } from '../transport.error.js';
import { FormatFault, fromJobData, type PackedBatch } from './job-format.js';

/** A batch beside its decoded items. */
interface OpenBatch {
  readonly packed: PackedBatch;
  readonly items: readonly unknown[];
}

/** Takes one job from its data to its outcome: processed, handed to `onDeadLetter`, or parked. */
export class JobRunner {
  constructor(
    private readonly host: TransportHost,
    private readonly settings: TransportSettings,
    private readonly letters: LetterStore,
    /** For a Map. */
    private readonly newest: NewestValues | undefined,
  ) {}

  async run(partition: number, job: Job<unknown>, signal: AbortSignal): Promise<void> {
    // Its worker parked the letters, which is the last step, and died before it could say so.
    if (job.progress === PARKED_PROGRESS) return;

    let batch: OpenBatch;
    try {
      batch = this.open(job.data);
    } catch (fault) {
      return this.refuse(partition, job, fault, signal);
    }
    let unmark: readonly Mark[] = [];
    if (this.newest !== undefined) {
      const { parkedAs } = batch.packed;
      if (parkedAs === undefined) {
        await this.newest.supersede(batch.items);
      } else {
        unmark = this.newest.marksFor(parkedAs, batch.items);
        batch = keepOnly(batch, await this.newest.stand(unmark), parkedAs);
      }
    }
    if (batch.items.length === 0) return;
    signal.throwIfAborted();

    const failed = await this.deliver(partition, job, batch, signal);
    if (failed.length === 0) return this.letters.unmark(unmark);
    const parked = parkLetters(partition, batch.packed, failed);
    // Decoded anew, since the processor may have changed the entries that it was given.
    const mark = this.newest?.marksFor(parked.id, itemsOf(parked, this.settings.codec) ?? []) ?? [];
    await this.letters.park(job, parked, signal, { unmark, mark });
  }

  private open(data: unknown): OpenBatch {
    const packed = fromJobData(data);
    const items = packed.items.map((item) => this.settings.codec.decode(item));
    if (this.host.type !== 'queue' && !items.every((item) => this.isEntry(item))) {
      throw new FormatFault(`its items are not the entries of a ${this.host.type}`);
    }
    return { packed, items };
  }

  /** A key that cannot be compared would fail the job each time that it came round. */
  private isEntry(item: unknown): boolean {
    const entry = Object(item) as { key?: unknown };
    if (typeof entry.key === 'string' || typeof entry.key === 'number') return true;
    try {
      this.host.keyOf(entry);
      return 'key' in entry;
    } catch {
      return false;
    }
  }

  /** Resolves with the letters that no handler took. */
  private async deliver(
    partition: number,
    { stalledCounter }: Job<unknown>,
    { packed: { id, trigger, bytes }, items }: OpenBatch,
    signal: AbortSignal,
  ): Promise<readonly IndexedLetter[]> {
    if (stalledCounter <= this.settings.worker.maxStalledCount) {
      return this.host.process({ id, partition, trigger, bytes, items }, signal);
    }
    const error = new TransportError(
      'BUFFER_STALLED',
      this.host.buffer,
      `the batch lost its worker ${stalledCounter} times, which is over worker.maxStalledCount`,
    );
    const failure = { error, attempts: stalledCounter, partition, reason: 'exhausted' } as const;
    if (await this.host.deadLetter(items.map((item) => ({ ...failure, item })))) return [];
    return items.map((item, index) => ({ ...failure, item, index }));
  }

  private async refuse(
    partition: number,
    job: Job<unknown>,
    fault: unknown,
    signal: AbortSignal,
  ): Promise<void> {
    const why =
      fault instanceof FormatFault ? fault.message : `the codec threw ${describeError(fault)}`;
    const detail = `a job cannot be decoded: ${why}`;
    const error = new TransportError('BUFFER_UNDECODABLE', this.host.buffer, detail);
    const letter = {
      item: job.data,
      error,
      attempts: 0,
      partition,
      reason: 'undecodable',
    } as const;
    this.host.log.error('undecodable', () => `${detail}.`);
    if (await this.host.deadLetter([letter])) return;
    await this.letters.park(job, parkUndecodable(letter), signal);
  }
}

/** Fewer items are another batch, and so take another id. */
function keepOnly(batch: OpenBatch, keep: readonly boolean[], otherId: string): OpenBatch {
  if (keep.every(Boolean)) return batch;
  const kept = <T>(list: readonly T[]): T[] => list.filter((_, index) => keep[index]);
  const packed = { ...batch.packed, id: otherId, bytes: 0, items: kept(batch.packed.items) };
  return { packed, items: kept(batch.items) };
}
