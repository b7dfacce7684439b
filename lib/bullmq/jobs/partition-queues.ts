import { Queue } from 'bullmq';
import type { BufferKeys } from '../redis/buffer-keys.js';
import type { RedisLink } from '../redis/redis-link.js';

const JOB_NAME = 'batch';
const MAX_EVENTS = 100;

/** How long a receipt outlives a producer that never came back to remove it. */
const RECEIPT_TTL_MS = 30 * 24 * 60 * 60 * 1000;

/**
 * One BullMQ queue for each partition. Adding a job leaves a receipt (BullMQ's deduplication key),
 * which outlasts the job and makes another add of that id do nothing.
 */
export class PartitionQueues {
  private readonly queues: Queue[];

  constructor(
    private readonly link: RedisLink,
    keys: BufferKeys,
    partitions: number,
  ) {
    this.queues = Array.from({ length: partitions }, (_, partition) => {
      const queue = new Queue(keys.queueName(partition), {
        connection: link.client,
        prefix: keys.prefix,
        skipVersionCheck: true,
        streams: { events: { maxLen: MAX_EVENTS } },
      });
      // A queue only repeats the errors of the link, which reports them itself.
      return queue.on('error', () => undefined);
    });
  }

  async add(partition: number, id: string, data: unknown): Promise<void> {
    const jobId = toJobId(id);
    await this.link.outwait(
      this.at(partition).add(JOB_NAME, data, {
        jobId,
        deduplication: { id: jobId, ttl: RECEIPT_TTL_MS },
        removeOnComplete: true,
        // Only a job that was processed, and then could not be marked so, is ever failed.
        removeOnFail: true,
      }),
    );
  }

  receiptKey(partition: number, id: string): string {
    return this.at(partition).toKey(`de:${toJobId(id)}`);
  }

  jobKey(partition: number, jobId: string): string {
    return this.at(partition).toKey(jobId);
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.queues.map((queue) => queue.close()));
  }

  /** A letter may have been parked when there were more partitions. */
  private at(partition: number): Queue {
    return this.queues[partition % this.queues.length] as Queue;
  }
}

/** BullMQ refuses an id that reads as an integer. */
function toJobId(id: string): string {
  return /^-?\d+$/.test(id) ? `batch_${id}` : id;
}
