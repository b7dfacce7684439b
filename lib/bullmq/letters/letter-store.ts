import { createHash } from 'node:crypto';
import { LANE_LINE } from '../../core/model/ports/lease.js';
import { type BufferKeys, DONE_PROGRESS, type ParkedBatch, timeOf } from '../formats.js';
import type { PartitionQueues } from '../jobs/producer.js';
import type { RedisLink } from '../redis/redis-link.js';

/** A Map key's field in the hash, and its value: a parked batch's id and the entry's version. */
export type Mark = readonly [field: string, value: string];

/** A batch to park, and the marks that its Map keys get. */
export interface Parking {
  readonly parked: ParkedBatch;
  readonly marks: readonly Mark[];
  /** The line in which it is tried again, if it is. */
  readonly line?: number;
}

/**
 * Opens each script that works on the list of parked batches. Its first keys are `listKeys`, and
 * its first argument is `now()`.
 *
 * A record begins with the time of its parking, which never falls along the list. So the lanes'
 * index needs to hold no more than that time, and is not upset when a record is taken away.
 */
export const PARKED_LIST = `
local list, count, marks, inOrder, overtaken = unpack(KEYS, 1, 5)
local now = tonumber(ARGV[1])

local function digits(time) return string.format('%.0f', time) end
local function timeOf(record) return tonumber(string.match(record, '^{"at":(%d+),')) end
local function stamp(record, time) return '{"at":' .. digits(time) .. ',' .. string.sub(record, 2) end

-- The index of the first record of this time or a later one. The first release's have no time.
local function firstFrom(time)
  local length = redis.call('LLEN', list)
  local low, high, first = 0, length, length
  while low < high do
    local middle = math.floor((low + high) / 2)
    local index, found = middle - 1, nil
    repeat
      index = index + 1
      found = timeOf(redis.call('LINDEX', list, index))
    until found or index == high - 1
    if found and found < time then low = index + 1 else high = middle end
    if found and found >= time then first = index end
  end
  return first
end

-- A key that has been marked anew keeps its mark.
local function unmark(json)
  for _, mark in ipairs(cjson.decode(json)) do
    if redis.call('HGET', marks, mark[1]) == mark[2] then redis.call('HDEL', marks, mark[1]) end
  end
end

-- A parking is the four arguments from 'first' on. A mark that is there has a higher version.
local function account(first)
  redis.call('INCRBY', count, ARGV[first + 1])
  for _, mark in ipairs(cjson.decode(ARGV[first + 2])) do
    redis.call('HSETNX', marks, mark[1], mark[2])
  end
end

local function append(first)
  local last
  for index = redis.call('LLEN', list) - 1, 0, -1 do
    last = timeOf(redis.call('LINDEX', list, index))
    if last then break end
  end
  local time = math.max(now, (last or 0) + 1)
  redis.call('RPUSH', list, stamp(ARGV[first], time))
  account(first)
  local lane = ARGV[first + 3]
  if lane ~= '' then redis.call('ZADD', inOrder, 0, lane .. ' ' .. digits(time)) end
end

local function remove(record, letters)
  if redis.call('LREM', list, 1, record) == 0 then return false end
  if redis.call('EXISTS', list) == 0 then
    redis.call('DEL', count, inOrder, overtaken)
  else
    redis.call('DECRBY', count, letters)
  end
  return true
end
`;

export function listKeys(keys: BufferKeys): string[] {
  return [keys.parked, keys.parkedCount, keys.parkedKeys, keys.inOrder, keys.overtaken];
}

/** The wall clock in microseconds. Parkings within one millisecond are counted up from it. */
export function now(): number {
  return Date.now() * 1000;
}

/** The name of a line in the index: its partition, its group if any, and which of theirs it is. */
export function laneOf(partition: number, group: unknown, line: number): string {
  const hash = group === undefined ? undefined : createHash('sha256').update(JSON.stringify(group));
  const digest = hash?.digest('base64url').slice(0, 22) ?? '';
  return `${partition}/${digest}${line === LANE_LINE ? '' : `.${line}`}`;
}

export function lineOf(lane: string): number {
  return Number(lane.split('.')[1] ?? LANE_LINE);
}

/** The arguments that a script takes for a parking. */
export function argumentsOf({ parked, marks, line }: Parking): (string | number)[] {
  const { group } = Object(parked.job) as { group?: unknown };
  const lane = line === undefined ? '' : laneOf(parked.partition, group, line);
  return [JSON.stringify(parked), parked.letters.length, JSON.stringify(marks), lane];
}

/** How long the receipt of a redrive stays, for an instance that redrives at the same time. */
const REDRIVE_RECEIPT_MS = 10 * 60 * 1000;

const UNMARK = `${PARKED_LIST}
unmark(ARGV[2])`;

// The rest takes the record's place and time, and so its entry in the lanes' index too. Its keys'
// marks move to its new id only where they still stand.
const REMOVE = `${PARKED_LIST}
local record, rest = ARGV[3], ARGV[5]
if rest then
  if timeOf(record) then rest = stamp(rest, timeOf(record)) end
  if redis.call('LINSERT', list, 'BEFORE', record, rest) <= 0 then return 0 end
  for _, mark in ipairs(cjson.decode(ARGV[6])) do
    if redis.call('HGET', marks, mark[1]) == mark[2] then redis.call('HSET', marks, mark[1], mark[3]) end
  end
end
if not remove(record, ARGV[4]) then return 0 end
unmark(ARGV[2])
if KEYS[6] then redis.call('PEXPIRE', KEYS[6], ${REDRIVE_RECEIPT_MS}) end
return 1`;

const OLDEST_BEYOND = `${PARKED_LIST}
local beyond = (redis.call('GET', count) or 0) - ARGV[3]
local record = beyond > 0 and redis.call('LINDEX', list, 0)
return record and {record, beyond}`;

/** A read of the list ends at this many records or characters, and has at least one record. */
const READ = { records: 50, characters: 1_000_000 };

// Places in the list move as records go, so a reader says which time it has reached, and how many
// records it has seen since.
const READ_FROM = `${PARKED_LIST}
local time, seen = tonumber(ARGV[3]), tonumber(ARGV[4])
local index, records, size = time > 0 and firstFrom(time) or 0, {}, 0
while #records < ${READ.records} and size < ${READ.characters} do
  local record = redis.call('LINDEX', list, index)
  if not record then break end
  if #records == 0 and seen > 0 and (timeOf(record) or 0) <= time then
    seen = seen - 1
  else
    table.insert(records, record)
    size = size + #record
  end
  index = index + 1
end
return records`;

/** Some or all of a record's letters. */
export interface Taking {
  readonly record: string;
  readonly letters: number;
  /** The marks that go with them. */
  readonly marks: readonly Mark[];
  /** What stays of the record, with each of its marks as it is and as it has to become. */
  readonly rest?: {
    readonly parked: ParkedBatch;
    readonly marks: readonly (readonly [...Mark, string])[];
  };
}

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

  /** The oldest record, if the list has more letters than `limit`, and how many more. */
  async oldestBeyond(limit: number): Promise<[record: string, beyond: number] | null> {
    return (await this.link.ask(() => this.run(OLDEST_BEYOND, [], [], [limit]))) as never;
  }

  /** The records in order, from the first of this time on, or with 0 from the very first. */
  async *from(time: number): AsyncIterable<string> {
    for (let seen = 0; ;) {
      const records = (await this.link.ask(() =>
        this.run(READ_FROM, [], [], [time, seen]),
      )) as string[];
      if (records.length === 0) return;
      for (const record of records) {
        if (timeOf(record) > time) [time, seen] = [timeOf(record), 0];
        seen++;
        yield record;
      }
    }
  }

  /** Adds a job, and then forgets its letters. False if another caller changed the record first. */
  async requeue(taking: Taking, { id, partition, job }: ParkedBatch): Promise<boolean> {
    await this.link.ask(() => this.queues.removeHalfAdded(partition, id));
    await this.link.ask(() => this.queues.add(partition, id, job));
    return this.remove(taking, [this.queues.receiptKey(partition, id)]);
  }

  /** False if another caller changed the record first. */
  async remove(
    { record, letters, marks, rest }: Taking,
    receipts: string[] = [],
  ): Promise<boolean> {
    const kept = rest ? [JSON.stringify(rest.parked), JSON.stringify(rest.marks)] : [];
    const args = [record, letters, ...kept];
    return (await this.link.ask(() => this.run(REMOVE, receipts, marks, args))) === 1;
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
