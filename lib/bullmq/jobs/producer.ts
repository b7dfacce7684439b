// A batch's way into Redis:  send ─▶ wait for a survey that shows room ─▶ add, with a receipt
import { Queue } from 'bullmq';
import type { Shipment, TransportHost } from '../../core/model/ports/transport.js';
import { sleep } from '../../flow/clock/sleep.js';
import { type BufferKeys, jobBytesOf, toJobData } from '../formats.js';
import { surviveEarlyClose } from '../patches.js';
import { redisBackend } from '../peers.js';
import { type RedisLink, untilAborted } from '../redis/redis-link.js';
import type { Memory, Surveyor } from '../redis/survey.js';

const POLL_MS = 50;

interface Waiter {
  readonly bytes: number;
  admit(): void;
  refuse(error: unknown): void;
}

/**
 * Adds each batch as one job, once, however often it is sent. Sends go first come, first served,
 * once a fresh survey shows agreement and room.
 */
export class Producer {
  private readonly waiters = new Set<Waiter>();
  /** Adds that were let through and have no answer yet, so that a survey may miss them. */
  private adding = 0;
  private addingBytes = 0;
  private isPolling = false;
  /** For each partition, the last batch that Redis is known to have. */
  private readonly lastSent = new Map<number, string>();

  constructor(
    private readonly link: RedisLink,
    private readonly queues: PartitionQueues,
    private readonly surveyor: Surveyor,
    private readonly host: TransportHost,
    private readonly maxBacklog: number,
  ) {}

  async send(shipment: Shipment<Uint8Array>, signal: AbortSignal): Promise<void> {
    signal.throwIfAborted();
    const bytes = jobBytesOf(shipment.items);
    let waiter!: Waiter;
    const added = new Promise<void>((resolve, refuse) => {
      waiter = { bytes, admit: () => resolve(this.count(shipment, bytes)), refuse };
    });
    this.waiters.add(waiter);
    if (!this.isPolling) void this.poll();
    try {
      await this.link.hold(untilAborted(added, signal));
    } catch (error) {
      throw signal.aborted ? error : this.link.report(error);
    } finally {
      this.waiters.delete(waiter);
    }
  }

  private async count(shipment: Shipment<Uint8Array>, bytes: number): Promise<void> {
    this.adding++;
    this.addingBytes += bytes;
    try {
      await this.surveyor.count(() => this.add(shipment));
    } finally {
      this.adding--;
      this.addingBytes -= bytes;
    }
  }

  private async add(shipment: Shipment<Uint8Array>): Promise<void> {
    const { id, partition, group } = shipment;
    const previous = this.lastSent.get(partition);
    // A journal syncs a batch's seal before it is sent, and with it the end of the batch before.
    // So that one can never be sent again, and one receipt for each partition is enough.
    if (previous !== undefined && previous !== id) {
      // One that is not removed expires.
      this.link.client.del(this.queues.receiptKey(partition, previous)).catch(() => undefined);
    }
    // The first may come from a journal, after a run in which its add was cut short. So may any
    // group's, since the groups of a partition are replayed side by side.
    if (previous === undefined || group !== undefined)
      await this.queues.removeHalfAdded(partition, id);
    await this.queues.add(
      partition,
      id,
      toJobData({ ...shipment, merges: this.host.merges || undefined }),
    );
    this.lastSent.set(partition, id);
  }

  private async poll(): Promise<void> {
    this.isPolling = true;
    while (this.waiters.size > 0) {
      const { adding, addingBytes } = this;
      try {
        await this.surveyor.refresh();
      } catch (error) {
        for (const waiter of this.waiters) waiter.refuse(error);
        this.waiters.clear();
        break;
      }
      if (!this.link.isFailingOver) this.admit(adding, addingBytes);
      if (this.waiters.size === 0) break;
      await sleep(this.host.clock, POLL_MS, this.link.closed);
    }
    this.isPolling = false;
  }

  /** `unseen` adds, of `unseenBytes` together, may be missing from the survey. */
  private admit(unseen: number, unseenBytes: number): void {
    const { backlog, memory } = this.surveyor;
    if (backlog >= this.maxBacklog) {
      return this.warn('backlog', `Redis holds maxBacklog (${this.maxBacklog}) batches`);
    }
    for (const waiter of this.waiters) {
      if (backlog + unseen++ >= this.maxBacklog) return;
      unseenBytes += waiter.bytes;
      if (!hasMemoryFor(memory, backlog, waiter.bytes, unseenBytes)) {
        return this.warn('memory', 'Redis is too near its maxmemory for more batches');
      }
      this.waiters.delete(waiter);
      waiter.admit();
    }
  }

  private warn(topic: string, cause: string): void {
    const parked = this.host.isAuto ? 0 : this.surveyor.parked;
    const advice = parked > 0 ? ` Dead letters count too (${parked}): redrive or clear them.` : '';
    this.host.log.warn(topic, () => `${cause}, so new ones wait here.${advice}`);
  }
}

/** Taking, finishing and parking a job all write, so consumers need this much left free. */
const RESERVED_SHARE = 0.2;
const MAX_RESERVED_BYTES = 128 * 2 ** 20;
/** While Redis adds or parks a job, it holds it as a request, in a script, and as stored. */
const COPIES = 3;

/**
 * Whether Redis can take `incomingBytes` of jobs, the last of them `jobBytes` long, and still
 * leave consumers the memory to work in.
 */
function hasMemoryFor(
  { usedBytes, limitBytes, evicts }: Memory,
  backlog: number,
  jobBytes: number,
  incomingBytes: number,
): boolean {
  if (limitBytes === 0) return true;
  // With no other job in the way, only Redis can say whether this one fits.
  if (backlog === 0 && incomingBytes === jobBytes) return true;
  // A cache is always full, so there only the backlog's own share counts.
  const takenBytes = evicts ? Math.min(usedBytes, backlog * jobBytes) : usedBytes;
  const reservedBytes = Math.min(limitBytes * RESERVED_SHARE, MAX_RESERVED_BYTES);
  return takenBytes + COPIES * incomingBytes + reservedBytes <= limitBytes;
}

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
