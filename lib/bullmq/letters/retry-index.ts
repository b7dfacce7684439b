import { type Lines, NO_LINES, type Schedule, type Soon } from '../../core/model/ports/lease.js';
import type { TransportHost } from '../../core/model/ports/transport.js';
import { type BufferKeys, DONE_PROGRESS, TURN_JOB_NAME } from '../formats.js';
import type { RedisLink } from '../redis/redis-link.js';
import { lineOf, listKeys, now, PARKED_LIST } from './letter-store.js';

const MAX_OFFERS = 100;

// An entry is a line and the time of a parking. One that leads to no record is dropped when met.
const INDEX = `${PARKED_LIST}
local function recordOf(entry)
  local time = tonumber(string.match(entry, '%d+$'))
  for index = firstFrom(time), redis.call('LLEN', list) - 1 do
    local record = redis.call('LINDEX', list, index)
    if timeOf(record) ~= time then return end
    if string.find(record, '^{"at":%d+,"retry":true') then return record end
  end
end

local function firstOf(from, to, place)
  return redis.call('ZRANGEBYLEX', inOrder, '[' .. from, '(' .. to, 'LIMIT', place, 1)[1]
end`;

const LINES = `${INDEX}
local lane, lines = ARGV[2], {}
local partition = string.match(lane, '^%d+/')
if not firstOf(partition, partition .. '~', 0) then return false end
if firstOf(lane .. ' ', lane .. '!', 0) then lines[1] = lane end
local entry = firstOf(lane .. '.', lane .. '/', 0)
while entry do
  table.insert(lines, string.match(entry, '^%S+'))
  entry = firstOf(lines[#lines] .. '!', lane .. '/', 0)
end
return lines`;

const FIND = `${INDEX}
local lane, overtakenAt = ARGV[2], ARGV[3]
if overtakenAt ~= '' then
  local entry = lane .. ' ' .. overtakenAt
  local record = recordOf(entry)
  if not record then redis.call('ZREM', overtaken, entry) end
  return record and {record, 1} or false
end
while true do
  local entry = firstOf(lane .. ' ', lane .. '!', ARGV[4])
  if not entry then return false end
  local record = recordOf(entry)
  if record then return {record, redis.call('ZLEXCOUNT', inOrder, '[' .. lane .. ' ', '(' .. lane .. '!')} end
  redis.call('ZREM', inOrder, entry)
end`;

const OVERTAKE = `${INDEX}
local lane, dueIn, upTo, letters = ARGV[2], ARGV[3], ARGV[4], 0
for _, entry in ipairs(redis.call('ZRANGEBYLEX', inOrder, '[' .. lane .. ' ', '(' .. lane .. upTo)) do
  local record = dueIn == '' and recordOf(entry)
  if record then letters = letters + #cjson.decode(string.match(record, '"letters":(%b[])}$')) end
  if dueIn ~= '' then redis.call('ZADD', overtaken, digits(now + dueIn), entry) end
  redis.call('ZREM', inOrder, entry)
end
return letters`;

// The job is written here, since BullMQ cannot add one with a progress. That makes the first
// release pass over it, as a job that is done.
const OFFER_TURNS = `${PARKED_LIST}
local interval, longest, turn = tonumber(ARGV[2]), tonumber(ARGV[3]), KEYS[6]
local queues, partitions = ARGV[4], tonumber(ARGV[5])

local function offer(index, entry, waitedMs)
  local partition, group, time = string.match(entry, '^(%d+)(%S+) (%d+)$')
  if tonumber(partition) >= partitions then return redis.call('ZREM', index, entry) end
  local data = {lane = partition .. group, overtakenAt = index == overtaken and time or nil, waitedMs = waitedMs}
  local queue = queues .. partition .. ':'
  local id = '${TURN_JOB_NAME}-' .. data.lane .. (data.overtakenAt or '')
  if redis.call('EXISTS', queue .. id) == 1 then return end
  -- To pause or resume, BullMQ 5 renames one list over the other, so 'wait' has to stay empty.
  if redis.call('HEXISTS', queue .. 'meta', 'paused') == 1 then return end
  redis.call('HMSET', queue .. id, 'name', '${TURN_JOB_NAME}', 'data', cjson.encode(data),
    'opts', '{"attempts":0,"removeOnComplete":true,"removeOnFail":true}', 'delay', 0, 'priority', 0,
    'timestamp', digits(now / 1000), 'progress', ${DONE_PROGRESS})
  redis.call('LPUSH', queue .. 'wait', id)
  redis.call('ZADD', queue .. 'marker', 0, '0')
end

-- Waiting as long again as it has been parked doubles the interval.
for _, entry in ipairs(redis.call('ZRANGEBYSCORE', overtaken, 0, ARGV[1], 'LIMIT', 0, ${MAX_OFFERS})) do
  local age = now - string.match(entry, '%d+$')
  redis.call('ZADD', overtaken, digits(now + math.max(interval, math.min(age, longest))), entry)
  offer(overtaken, entry)
end

local last = redis.call('HMGET', turn, 'at', 'lane')
if now - (last[1] or 0) < interval then return end
local entry = redis.call('ZRANGEBYLEX', inOrder, '(' .. (last[2] or '') .. '!', '+', 'LIMIT', 0, 1)[1]
  or redis.call('ZRANGE', inOrder, 0, 0)[1]
if not entry then return end
local lane, time = string.match(entry, '^(%S+) (%d+)$')
redis.call('HSET', turn, 'lane', lane)
if now - time >= interval then
  local waited = now - (redis.call('HGET', turn, lane) or time)
  redis.call('HMSET', turn, 'at', ARGV[1], lane, ARGV[1])
  offer(inOrder, entry, math.floor(waited / 1000))
end
redis.call('PEXPIRE', turn, digits(interval / 1000 + 60000))`;

/** Whose parked batches to try: those of a line, or one that was overtaken. */
export interface Turn {
  readonly lane: string;
  readonly overtakenAt?: string;
  /** Since the line's last turn. */
  readonly waitedMs?: number;
}

export interface Found {
  readonly record: string;
  /** That of its line. */
  readonly length: number;
}

/** The lines of parked batches that are tried again. All instances share it. */
export class RetryIndex {
  /** Partitions that are known to have no line, which saves each job a round trip. */
  private readonly clear = new Set<number>();

  constructor(
    private readonly link: RedisLink,
    private readonly keys: BufferKeys,
    private readonly host: TransportHost,
  ) {}

  /** This instance or another may have parked a batch there. */
  lookAgain(partition: number): void {
    this.clear.delete(partition);
  }

  /** Only the holder of the partition's job may ask. */
  lines(partition: number, lane: string): Soon<Lines> {
    const isClear = this.host.schedule === undefined || this.clear.has(partition);
    return isClear ? NO_LINES : this.readLines(partition, lane);
  }

  async find({ lane, overtakenAt = '' }: Turn, place: number): Promise<Found | undefined> {
    const answer = (await this.run(FIND, [lane, overtakenAt, place])) as [string, number] | null;
    return answer === null ? undefined : { record: answer[0], length: answer[1] };
  }

  /**
   * Takes out of a line what was parked `before` a time, or all. It is due after `dueInMs`. Without
   * that it never is, and the result says how many letters it holds.
   */
  async overtake(lane: string, dueInMs: number | undefined, before?: number): Promise<number> {
    const upTo = before === undefined ? '!' : ` ${before}`;
    return Number(
      await this.run(OVERTAKE, [lane, dueInMs === undefined ? '' : dueInMs * 1000, upTo]),
    );
  }

  /**
   * Adds a job for each `Turn` that is due. A try runs inside a job, so that it has the partition
   * to itself as any batch does.
   */
  async offerTurns({ periodMs, longestMs }: Schedule): Promise<void> {
    const { keys, host } = this;
    await this.run(OFFER_TURNS, [periodMs * 1000, longestMs * 1000, keys.queues, host.partitions]);
  }

  /** A worker that keeps up has to look again for most jobs, so the cheap question comes first. */
  private async readLines(partition: number, lane: string): Promise<Lines> {
    const { link, keys } = this;
    const hasAny = (await link.outwait(link.client.exists(keys.inOrder))) !== 0;
    const names = hasAny ? ((await this.run(LINES, [lane])) as string[] | null) : null;
    if (names === null) this.clear.add(partition);
    return new Set(names?.map(lineOf));
  }

  private run(script: string, args: readonly (string | number)[]): Promise<unknown> {
    return this.link.script(script, [...listKeys(this.keys), this.keys.turn], [now(), ...args]);
  }
}
