import type { BufferKeys } from './buffer-keys.js';
import type { RedisLink } from './redis-link.js';

// The first instance to come claims the layout. The concurrency is set here, and not once at boot,
// so that a Redis which lost its data has it back before the next job is added.
const SURVEY = `
local ours, queues, partitions = ARGV[1], ARGV[2], tonumber(ARGV[3])
local function jobsIn(queue)
  -- BullMQ 5 keeps the jobs of a paused queue in a list of their own.
  return redis.call('LLEN', queue .. ':wait') + redis.call('LLEN', queue .. ':active') +
    redis.call('LLEN', queue .. ':paused')
end

-- This changes nothing, but fails on a server that takes no writes, such as a replica.
redis.call('DEL', KEYS[1] .. '-probe')

local stranded, beyond = 0, partitions
while redis.call('EXISTS', queues .. beyond .. ':meta') == 1 do
  stranded = stranded + jobsIn(queues .. beyond)
  beyond = beyond + 1
end

local layout = redis.call('GET', KEYS[1])
if not layout and stranded == 0 then
  layout = ours
  redis.call('SET', KEYS[1], ours)
end
if layout ~= ours then return {layout or '', stranded, beyond} end

local backlog, adds = redis.call('LLEN', KEYS[2]), 0
for partition = 0, partitions - 1 do
  local queue = queues .. partition
  if redis.call('HGET', queue .. ':meta', 'concurrency') ~= '1' then
    redis.call('HSET', queue .. ':meta', 'concurrency', 1)
  end
  backlog = backlog + jobsIn(queue)
  adds = adds + (redis.call('GET', queue .. ':id') or 0)
end

-- A managed Redis may not allow INFO.
local info = redis.pcall('INFO', 'memory')
local function figure(name)
  return type(info) == 'string' and string.match(info, '\\n' .. name .. ':(%S+)') or ''
end
return {
  layout, stranded, beyond, backlog, redis.call('GET', KEYS[3]) or 0, adds,
  figure('used_memory'), figure('mem_not_counted_for_evict'), figure('maxmemory'),
  figure('maxmemory_policy'),
}`;

/** What Redis says of its memory. */
export interface Memory {
  readonly usedBytes: number;
  /** 0 if there is none, or Redis does not tell. */
  readonly limitBytes: number;
  /** Its `maxmemory-policy`, if that is one which drops keys. */
  readonly evicts: string | undefined;
}

/** One look at a buffer in Redis. From `backlog` on, all is 0 unless `layout` is the asker's. */
export interface Survey {
  /** Empty if there is none, and the asker may not claim it. */
  readonly layout: string;
  /** Jobs in partitions that the asker does not have. */
  readonly stranded: number;
  /** A partition count that would reach them. */
  readonly formerPartitions: number;
  /** Jobs and parked batches. */
  readonly backlog: number;
  /** Dead letters. */
  readonly parked: number;
  /** How many adds BullMQ has ever counted. */
  readonly adds: number;
  readonly memory: Memory;
}

export async function takeSurvey(
  link: RedisLink,
  keys: BufferKeys,
  layout: string,
  partitions: number,
): Promise<Survey> {
  const answer = (await link.script(
    SURVEY,
    [keys.layout, keys.parked, keys.parkedCount],
    [layout, keys.queues, partitions],
  )) as string[];
  const figure = (index: number): number => Number(answer[index] ?? 0);
  const policy = answer[9];
  return {
    layout: answer[0] ?? '',
    stranded: figure(1),
    formerPartitions: figure(2),
    backlog: figure(3),
    parked: figure(4),
    adds: figure(5),
    memory: {
      usedBytes: figure(6) - figure(7),
      limitBytes: figure(8),
      evicts: policy && policy !== 'noeviction' ? policy : undefined,
    },
  };
}
