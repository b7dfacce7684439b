import { Queue } from 'bullmq';
import type { BufferKeys } from '../redis/buffer-keys.js';
import type { RedisLink } from '../redis/redis-link.js';
import { redisBackend, surviveEarlyClose } from '../peers.js';

const JOB_NAME = 'batch';
const MAX_EVENTS = 100;

/** How long a receipt outlives a producer that never came back to remove it. */
const RECEIPT_TTL_MS = 30 * 24 * 60 * 60 * 1000;

// Redis does not undo a script that fails half way. What an add has written by then, the receipt
// and perhaps the job, would make the next add succeed without putting the job in any list.
const REMOVE_HALF_ADDED = `
local job, receipt, queue, id = KEYS[1], KEYS[2], ARGV[1], ARGV[2]
if redis.call('EXISTS', job) == 1 then
  for _, list in ipairs({'active', 'wait', 'paused'}) do
    for _, listed in ipairs(redis.call('LRANGE', queue .. list, 0, -1)) do
      if listed == id then return end
    end
  end
elseif ARGV[3] ~= 'refused' then
  return
end
redis.call('DEL', job, receipt)`;

/**
 * One BullMQ queue for each partition. Adding a job leaves a receipt (BullMQ's deduplication key),
 * which outlasts the job and makes another add of that id do nothing.
 */
export class PartitionQueues {
  private readonly queues: Queue[];
  /** Jobs whose add failed, until what it may have left is removed. */
  private readonly refused = new Set<string>();

  constructor(
    private readonly link: RedisLink,
    keys: BufferKeys,
    partitions: number,
  ) {
    this.queues = Array.from({ length: partitions }, (_, partition) => {
      const options = {
        connection: link.client,
        prefix: keys.prefix,
        skipVersionCheck: true,
        streams: { events: { maxLen: MAX_EVENTS } },
      };
      const queue = new Queue(keys.queueName(partition), options, redisBackend);
      surviveEarlyClose(queue);
      // A queue only repeats the errors of the link, which reports them itself.
      return queue.on('error', () => undefined);
    });
  }

  async add(partition: number, id: string, data: unknown): Promise<void> {
    const jobId = toJobId(id);
    if (this.refused.has(id)) await this.removeHalfAdded(partition, id);
    const added = this.at(partition).add(JOB_NAME, data, {
      jobId,
      deduplication: { id: jobId, ttl: RECEIPT_TTL_MS },
      removeOnComplete: true,
      // Only a job that was processed, and then could not be marked so, is ever failed.
      removeOnFail: true,
    });
    try {
      await this.link.outwait(added);
    } catch (error) {
      this.refused.add(id);
      await this.removeHalfAdded(partition, id).catch(() => undefined);
      throw error;
    }
  }

  /**
   * Removes a job that is in no list. A receipt without a job is that of a finished one, unless
   * this instance saw the add fail.
   */
  async removeHalfAdded(partition: number, id: string): Promise<void> {
    const jobId = toJobId(id);
    await this.link.script(
      REMOVE_HALF_ADDED,
      [this.jobKey(partition, jobId), this.receiptKey(partition, id)],
      [this.at(partition).toKey(''), jobId, this.refused.has(id) ? 'refused' : ''],
    );
    this.refused.delete(id);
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
