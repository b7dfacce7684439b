import type { Job } from 'bullmq';
import type { TransportHost } from '../../core/model/ports/transport.js';
import { nameError } from '../../core/runtime/describe-error.js';
import type { LetterStore } from '../letters/letter-store.js';
import { parkUndecodable } from '../letters/parked-batch.js';
import type { ParkedRetries } from '../letters/parked-retries.js';
import type { Turn } from '../letters/retry-index.js';
import { TransportError } from '../transport.error.js';
import type { BatchReader, OpenBatch } from './batch-reader.js';
import { JobDelivery } from './job-delivery.js';
import { DONE_PROGRESS, FormatFault, TURN_JOB_NAME } from './job-format.js';
import type { JobProgress } from './job-progress.js';

/** A job, for as long as a worker holds it. */
export interface HeldJob {
  readonly partition: number;
  readonly job: Job<unknown>;
  /** Whether no other worker can have had the partition since this one's last job. */
  readonly followsLast: boolean;
  readonly signal: AbortSignal;
}

/** Takes one job from its data to its outcome: processed, handed to `onDeadLetter`, or parked. */
export class JobRunner {
  constructor(
    private readonly host: TransportHost,
    private readonly maxStalledCount: number,
    private readonly reader: BatchReader,
    private readonly letters: Pick<LetterStore, 'unmark'>,
    private readonly retries: ParkedRetries | undefined,
    private readonly progressOf: (held: HeldJob) => JobProgress,
  ) {}

  async run(held: HeldJob): Promise<void> {
    const { host, retries } = this;
    const { partition, job, signal } = held;
    const { stalledCounter } = job;
    const isStalled = stalledCounter > this.maxStalledCount;
    if (!held.followsLast) retries?.lookAgain(partition);
    if (job.name === TURN_JOB_NAME && !isStalled) {
      await retries?.catchUp(partition, job.data as Turn, signal);
    }
    if (job.progress === DONE_PROGRESS) return;

    let batch: OpenBatch;
    try {
      batch = this.reader.open(partition, job.data);
    } catch (fault) {
      return this.refuse(held, fault);
    }
    const delivery = new JobDelivery(host, batch, this.progressOf(held), retries, signal);
    if (isStalled) {
      const detail = `the batch lost its worker ${stalledCounter} times, which is over worker.maxStalledCount`;
      await delivery.giveUp(
        new TransportError('BUFFER_STALLED', host.buffer, detail),
        stalledCounter,
      );
    } else {
      await delivery.deliver();
    }
    await this.letters.unmark(batch.marks);
  }

  private async refuse(held: HeldJob, fault: unknown): Promise<void> {
    const why =
      fault instanceof FormatFault ? fault.message : `the codec threw ${nameError(fault)}`;
    const detail = `a job cannot be decoded: ${why}`;
    const letter = {
      item: held.job.data,
      error: new TransportError('BUFFER_UNDECODABLE', this.host.buffer, detail),
      attempts: 0,
      partition: held.partition,
      reason: 'undecodable',
    } as const;
    this.host.log.error('undecodable', () => `${detail}.`);
    if (await this.host.deadLetter([letter])) return;
    await this.progressOf(held).park({ parked: parkUndecodable(letter), marks: [] }, []);
  }
}
