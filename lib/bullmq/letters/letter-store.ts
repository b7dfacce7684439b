import { DONE_PROGRESS } from '../jobs/job-format.js';
import type { PartitionQueues } from '../jobs/partition-queues.js';
import type { BufferKeys } from '../redis/buffer-keys.js';
import type { RedisLink } from '../redis/redis-link.js';
import type { ParkedBatch } from './parked-batch.js';
import { argumentsOf, listKeys, type Mark, now, PARKED_LIST, type Parking } from './parked-list.js';

/** How long the receipt of a redrive stays, for an instance that redrives at the same time. */
const REDRIVE_RECEIPT_MS = 10 * 60 * 1000;

const UNMARK = `${PARKED_LIST}
unmark(ARGV[2])`;

const REMOVE = `${PARKED_LIST}
if not remove(ARGV[3], ARGV[4]) then return 0 end
unmark(ARGV[2])
if KEYS[6] then redis.call('PEXPIRE', KEYS[6], ${REDRIVE_RECEIPT_MS}) end
return 1`;

// Someone may have called redrive() during the try. Its job is then made to do nothing, and the
// receipt stops one that is not added yet. After clearDeadLetters(), the rest is not wanted.
const REPLACE = `${PARKED_LIST}
local record, receipt, job = ARGV[3], KEYS[6], KEYS[7]
local isQueued = redis.call('EXISTS', job) == 1 and
  redis.call('HGET', job, 'progress') ~= '${DONE_PROGRESS}'
unmark(ARGV[2])
local isMoved = ARGV[5] == 'end' and remove(record, ARGV[4])
for first = 6, #ARGV, 4 do
  if isMoved then
    append(first)
  elseif redis.call('LINSERT', list, 'BEFORE', record, stamp(ARGV[first], timeOf(record))) > 0 then
    account(first)
  elseif isQueued then
    append(first)
  end
end
remove(record, ARGV[4])
redis.call('SET', receipt, 1, 'PX', ${REDRIVE_RECEIPT_MS})
if isQueued then redis.call('HSET', job, 'progress', ${DONE_PROGRESS}) end`;

/** The list of parked batches in Redis. Each change to it is atomic. */
export class LetterStore {
  constructor(
    private readonly link: RedisLink,
    private readonly keys: BufferKeys,
    private readonly queues: PartitionQueues,
  ) {}

  async unmark(marks: readonly Mark[]): Promise<void> {
    if (marks.length > 0) await this.run(UNMARK, [], marks, []);
  }

  async length(): Promise<number> {
    return Number(await this.link.ask(() => this.link.client.llen(this.keys.parked)));
  }

  read(start: number, count: number): Promise<string[]> {
    return this.link.ask(() => this.link.client.lrange(this.keys.parked, start, start + count - 1));
  }

  /** Adds `job`, and then forgets the record. False if another caller did so first. */
  async requeue(record: string, parked: ParkedBatch, job: unknown): Promise<boolean> {
    const { id, partition, letters } = parked;
    await this.link.ask(() => this.queues.removeHalfAdded(partition, id));
    await this.link.ask(() => this.queues.add(partition, id, job));
    return this.take(record, letters.length, [], [this.queues.receiptKey(partition, id)]);
  }

  /** False if another caller took it first. */
  remove(record: string, letters: number, marks: readonly Mark[]): Promise<boolean> {
    return this.take(record, letters, marks, []);
  }

  /** Puts what a try has left of a batch in its record's place, or each part at its lane's end. */
  async replace(
    record: string,
    { parked: { id, partition, letters }, marks }: Parking,
    rest: readonly Parking[],
    signal: AbortSignal,
    where: 'place' | 'end' = 'place',
  ): Promise<void> {
    const keys = [this.queues.receiptKey(partition, id), this.queues.jobKey(partition, id)];
    const args = [record, letters.length, where, ...rest.flatMap(argumentsOf)];
    await this.link.insist(() => this.run(REPLACE, keys, marks, args), signal);
  }

  private async take(
    record: string,
    letters: number,
    marks: readonly Mark[],
    receipts: readonly string[],
  ): Promise<boolean> {
    return (await this.link.ask(() => this.run(REMOVE, receipts, marks, [record, letters]))) === 1;
  }

  private run(
    script: string,
    moreKeys: readonly string[],
    unmark: readonly Mark[],
    args: readonly (string | number)[],
  ): Promise<unknown> {
    const keys = [...listKeys(this.keys), ...moreKeys];
    return this.link.script(script, keys, [now(), JSON.stringify(unmark), ...args]);
  }
}
