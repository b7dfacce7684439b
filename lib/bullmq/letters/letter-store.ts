import type { Job } from 'bullmq';
import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import { sleep } from '../../flow/clock/sleep.js';
import type { PartitionQueues } from '../jobs/partition-queues.js';
import type { BufferKeys } from '../redis/buffer-keys.js';
import type { RedisLink } from '../redis/redis-link.js';
import type { Mark } from './newest-values.js';
import type { ParkedBatch } from './parked-batch.js';

/** The `progress` of a job whose letters are parked. */
export const PARKED_PROGRESS = 100;

const RETRY_MS = 1000;
/** How long the receipt of a redrive stays, for an instance that redrives at the same time. */
const REDRIVE_RECEIPT_MS = 10 * 60 * 1000;

// Each script has the list, its count and the marks as its first keys, and as its first argument
// the marks to take away, unless their keys have been marked anew since.
const UNMARK = `
local function unmark()
  for _, mark in ipairs(cjson.decode(ARGV[1])) do
    if redis.call('HGET', KEYS[3], mark[1]) == mark[2] then redis.call('HDEL', KEYS[3], mark[1]) end
  end
end`;

const RELEASE = `${UNMARK}
unmark()`;

// Only the holder of the job's lock may park, and only once. A mark that is already there belongs
// to a higher version, and stays.
const PARK = `${UNMARK}
if redis.call('GET', KEYS[4] .. ':lock') ~= ARGV[2] then return 0 end
if redis.call('HGET', KEYS[4], 'progress') == '${PARKED_PROGRESS}' then return 1 end
redis.call('RPUSH', KEYS[1], ARGV[3])
redis.call('INCRBY', KEYS[2], ARGV[4])
redis.call('HSET', KEYS[4], 'progress', ${PARKED_PROGRESS})
unmark()
for _, mark in ipairs(cjson.decode(ARGV[5])) do redis.call('HSETNX', KEYS[3], mark[1], mark[2]) end
return 1`;

const REMOVE = `${UNMARK}
if redis.call('LREM', KEYS[1], 1, ARGV[2]) == 0 then return 0 end
if redis.call('EXISTS', KEYS[1]) == 0 then
  redis.call('DEL', KEYS[2])
else
  redis.call('DECRBY', KEYS[2], ARGV[3])
end
unmark()
if KEYS[4] then redis.call('PEXPIRE', KEYS[4], ${REDRIVE_RECEIPT_MS}) end
return 1`;

/** What parking a batch does to the marks of Map keys. */
export interface MarkChanges {
  readonly unmark: readonly Mark[];
  readonly mark: readonly Mark[];
}

/** The list of parked batches in Redis. Each change to it is atomic. */
export class LetterStore {
  constructor(
    private readonly link: RedisLink,
    private readonly keys: BufferKeys,
    private readonly queues: PartitionQueues,
    private readonly host: AdapterHost,
  ) {}

  /** Keeps trying while Redis refuses, as when it is out of memory. */
  async park(
    job: Job<unknown>,
    parked: ParkedBatch,
    signal: AbortSignal,
    { unmark, mark }: MarkChanges = { unmark: [], mark: [] },
  ): Promise<void> {
    const jobKey = this.queues.jobKey(parked.partition, job.id ?? '');
    const record = JSON.stringify(parked);
    const args = [job.token ?? '', record, parked.letters.length, JSON.stringify(mark)];
    for (;;) {
      signal.throwIfAborted();
      try {
        // If the lock is lost, the job cannot be completed either, and is delivered again.
        await this.link.outwait(this.run(PARK, [jobKey], unmark, args));
        return;
      } catch (error) {
        this.link.report(error);
        await sleep(this.host.clock, RETRY_MS, signal);
      }
    }
  }

  async unmark(marks: readonly Mark[]): Promise<void> {
    if (marks.length > 0) await this.link.outwait(this.run(RELEASE, [], marks, []));
  }

  async length(): Promise<number> {
    return Number(await this.link.ask(() => this.link.client.llen(this.keys.parked)));
  }

  read(start: number, count: number): Promise<string[]> {
    return this.link.ask(() => this.link.client.lrange(this.keys.parked, start, start + count - 1));
  }

  /** Adds the batch as a job, and then forgets it. False if another caller did so first. */
  async requeue(record: string, { id, partition, job, letters }: ParkedBatch): Promise<boolean> {
    await this.link.ask(() => this.queues.removeHalfAdded(partition, id));
    await this.link.ask(() => this.queues.add(partition, id, job));
    return this.take(record, letters.length, [], [this.queues.receiptKey(partition, id)]);
  }

  /** False if another caller took it first. */
  remove(record: string, letters: number, marks: readonly Mark[]): Promise<boolean> {
    return this.take(record, letters, marks, []);
  }

  private async take(
    record: string,
    letters: number,
    marks: readonly Mark[],
    receipts: readonly string[],
  ): Promise<boolean> {
    const taken = await this.link.ask(() => this.run(REMOVE, receipts, marks, [record, letters]));
    return Number(taken) === 1;
  }

  private run(
    script: string,
    moreKeys: readonly string[],
    unmark: readonly Mark[],
    args: readonly (string | number)[],
  ): Promise<unknown> {
    const keys = [this.keys.parked, this.keys.parkedCount, this.keys.parkedKeys, ...moreKeys];
    return this.link.client.eval(script, keys.length, ...keys, JSON.stringify(unmark), ...args);
  }
}
