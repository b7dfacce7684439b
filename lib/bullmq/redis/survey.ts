// What an instance asks of Redis about its buffer: before each add and once a second, the survey;
// at boot, whether the server's settings could lose a job.
import type { Log } from '../../core/model/ports/adapter-host.js';
import type { TransportHost, TransportRole } from '../../core/model/ports/transport.js';
import { plural } from '../../core/runtime/buffer-log.js';
import type { BufferKeys } from '../formats.js';
import { TransportError } from '../transport.error.js';
import { PATIENCE_MS, type RedisLink } from './redis-link.js';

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

local backlog, adds = ARGV[4] == 'auto' and 0 or redis.call('LLEN', KEYS[2]), 0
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
  /** Whether its `maxmemory-policy` drops keys. */
  readonly evicts: boolean;
}

/** Checks in one round trip that this instance agrees with the others, and counts what is held. */
export class Surveyor {
  /** Jobs, and without `auto` parked batches, as last seen. */
  backlog = 0;
  /** Dead letters, as last seen. */
  parked = 0;
  memory: Memory = { usedBytes: 0, limitBytes: 0, evicts: false };
  /** Whether the last answer showed this instance's layout; false before the first. */
  agreed = false;
  /** BullMQ's count of adds has been at least this. */
  private knownAdds = 0;
  private comparisons = 0;
  /** Whether the last survey succeeded, and on the present connection. */
  private isCurrent = false;
  private askedAt = Infinity;
  private latest: Promise<unknown> = Promise.resolve();
  private next: Promise<void> | undefined;

  constructor(
    private readonly link: RedisLink,
    private readonly keys: BufferKeys,
    private readonly host: TransportHost,
    private readonly onAnswer: () => void,
  ) {
    link.client.on('close', () => (this.isCurrent = false));
  }

  get connected(): boolean {
    const isSilent = this.host.clock.now() - this.askedAt >= PATIENCE_MS;
    return this.link.isUp && this.isCurrent && !isSilent;
  }

  /** Resolves after a survey that began after this call. Callers share one where they can. */
  refresh(): Promise<void> {
    if (this.next === undefined) {
      this.next = this.latest.then(() => {
        this.next = undefined;
        return this.survey();
      });
      this.latest = this.next.catch(() => undefined);
    }
    return this.next;
  }

  /** Keeps the figures fresh until the link closes. */
  watch(): void {
    const refresh = (): Promise<unknown> => this.refresh().catch((e) => this.link.report(e));
    this.link.everySecond(refresh);
    this.link.client.on('ready', () => void refresh());
  }

  /** Counts a job from the moment that Redis confirms it, ahead of the next survey. */
  async count(add: () => Promise<void>): Promise<void> {
    const { knownAdds, comparisons } = this;
    await add();
    // A survey that was answered meanwhile may have counted it, or have shown a loss.
    if (comparisons === this.comparisons || knownAdds === this.knownAdds) this.knownAdds++;
    this.backlog++;
  }

  private async survey(): Promise<void> {
    const { keys, link, host } = this;
    const ours = `${host.type}/${host.partitions}`;
    this.askedAt = host.clock.now();
    try {
      const answer = (await link.script(
        SURVEY,
        [keys.layout, keys.parked, keys.parkedCount],
        [ours, keys.queues, host.partitions, host.isAuto ? 'auto' : ''],
      )) as string[];
      // The layout is empty if this instance may not claim it. With any but ours, the answer ends
      // after the jobs in partitions that this instance lacks, and a count that would reach them.
      const [layout = '', policy] = [answer[0], answer[9]];
      const [, stranded = 0, former = 0, backlog = 0, parked = 0, adds = 0] = answer.map(Number);
      const [used = 0, uncounted = 0, limitBytes = 0] = answer.slice(6).map(Number);
      const evicts = Boolean(policy) && policy !== 'noeviction';
      this.backlog = backlog;
      this.parked = parked;
      this.memory = { usedBytes: used - uncounted, limitBytes, evicts };
      this.agreed = this.isCurrent = layout === ours;
      this.onAnswer();
      const advice = (): string => this.stranded(stranded, former);
      if (!this.agreed) {
        const detail = layout === '' ? advice() : this.mismatch(layout);
        throw new TransportError('BUFFER_TRANSPORT_MISMATCH', host.buffer, detail);
      }
      this.checkForLoss(adds);
      if (stranded > 0) host.log.error('stranded', () => `${advice()}.`);
    } catch (error) {
      this.isCurrent = false;
      throw error;
    } finally {
      this.askedAt = Infinity;
    }
  }

  /**
   * Notices a Redis that has gone back in time: flushed, restarted from an old snapshot or none, or
   * replaced by a replica that lagged. BullMQ counts every add, and that count never falls otherwise.
   */
  private checkForLoss(adds: number): void {
    const missing = this.knownAdds - adds;
    this.knownAdds = adds;
    this.comparisons++;
    if (missing <= 0) return;
    this.host.log.error(
      'loss',
      (count) =>
        'Redis has lost data, as after a failover, a flush, or a restart without appendonly. ' +
        `Confirmed batches may be gone: it has forgotten at least ${count} that it was sent, ` +
        'of which some may have been processed.',
      missing,
    );
  }

  private mismatch(layout: string): string {
    const { host, keys } = this;
    const [type, partitions] = layout.split('/');
    return (
      `this instance has a ${host.type} with partitions: ${host.partitions}, but Redis holds ` +
      `a ${type} with partitions: ${partitions}. Match it, or use another name or prefix, ` +
      `or drain and stop every instance and delete the key ${keys.layout}`
    );
  }

  private stranded(stranded: number, formerPartitions: number): string {
    return (
      `Redis holds ${plural(stranded, 'job')} that an instance with partitions: ` +
      `${this.host.partitions} never takes. Run with partitions: ${formerPartitions} until the ` +
      `backlog is 0. Before each change, stop every instance and delete the key ${this.keys.layout}`
    );
  }
}

// Each command with what follows its key. Redis does not undo a script that is refused half way.
const TO_ADD = ['SET v', 'HMSET f v', 'XADD * f v', 'LPUSH v'];
const TO_TAKE = [
  'SET v',
  'HMSET f v',
  'XADD * f v',
  'HINCRBY f 1',
  'LREM 1 v',
  'RPUSH v',
  'SADD v',
];

const NEEDS: Record<TransportRole, readonly string[]> = {
  producer: TO_ADD,
  consumer: TO_TAKE,
  both: [...new Set([...TO_ADD, ...TO_TAKE])],
};

// Redis before 7.0 cannot be asked.
const FORBIDDEN = `
local forbidden = {}
for _, line in ipairs(redis.acl_check_cmd and ARGV or {}) do
  local words = {}
  for word in string.gmatch(line, '%S+') do table.insert(words, word) end
  if not redis.acl_check_cmd(words[1], KEYS[1], unpack(words, 2)) then
    table.insert(forbidden, words[1])
  end
end
return forbidden`;

/** Rejects if the user's ACL would stop one of BullMQ's scripts with a job in no list. */
export async function checkAccess(
  link: RedisLink,
  keys: BufferKeys,
  role: TransportRole,
  buffer: string,
): Promise<void> {
  const forbidden = (await link.script(
    FORBIDDEN,
    [`${keys.queues}0:wait`],
    NEEDS[role],
  )) as string[];
  if (forbidden.length === 0) return;
  const detail = `Redis denied access (NOPERM); the user's ACL must allow ${forbidden.join(', ')}`;
  throw new TransportError('BUFFER_TRANSPORT_DENIED', buffer, detail);
}

/** Warns if Redis may evict jobs. BullMQ's own check would print to the console for each queue. */
export async function warnOfEviction(link: RedisLink, log: Log): Promise<void> {
  // A managed Redis may not allow INFO, which is no reason to complain.
  const info = await link.outwait(link.client.info('memory')).catch(() => '');
  const policy = /^maxmemory_policy:([\w-]+)/m.exec(info)?.[1];
  if (policy === undefined || policy === 'noeviction') return;
  log.warn(
    'eviction',
    () => `Redis has maxmemory-policy ${policy}, so it may drop batches. Set it to noeviction.`,
  );
}
