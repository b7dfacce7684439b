import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import { backgroundClock } from '../../core/runtime/detached.js';
import { sleep } from '../../flow/clock/sleep.js';
import { TransportError } from '../transport.error.js';
import type { BufferKeys } from './buffer-keys.js';
import { PATIENCE_MS, type RedisLink } from './redis-link.js';

const INTERVAL_MS = 1000;

// The first instance to come claims the layout. The concurrency is set here, and not once at boot,
// so that a Redis which lost its data has it back before the next job is added.
const SURVEY = `
local layout = redis.call('GET', KEYS[1])
if not layout then
  redis.call('SET', KEYS[1], ARGV[1])
elseif layout ~= ARGV[1] then
  return {layout, 0, 0}
end
local backlog = redis.call('LLEN', KEYS[2])
for partition = 0, tonumber(ARGV[3]) - 1 do
  local queue = ARGV[2] .. partition
  if redis.call('HGET', queue .. ':meta', 'concurrency') ~= '1' then
    redis.call('HSET', queue .. ':meta', 'concurrency', 1)
  end
  backlog = backlog + redis.call('LLEN', queue .. ':wait') + redis.call('LLEN', queue .. ':active')
end
return {ARGV[1], backlog, redis.call('GET', KEYS[3]) or 0}`;

/** Checks in one round trip that this instance agrees with the others, and counts what is held. */
export class Surveyor {
  /** Jobs and parked batches, as last seen. */
  backlog = 0;
  /** Dead letters, as last seen. */
  parked = 0;
  /** Whether the last answer showed this instance's layout; false before the first. */
  agreed = false;
  private failed = false;
  private askedAt = Infinity;
  private latest: Promise<unknown> = Promise.resolve();
  private next: Promise<void> | undefined;

  constructor(
    private readonly link: RedisLink,
    private readonly keys: BufferKeys,
    private readonly host: AdapterHost,
    private readonly onAnswer: () => void,
  ) {}

  get connected(): boolean {
    const isSilent = this.host.clock.now() - this.askedAt >= PATIENCE_MS;
    return this.link.isUp && this.agreed && !this.failed && !isSilent;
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

  /** Keeps the figures fresh until the link closes, without keeping the process alive. */
  async watch(): Promise<void> {
    const clock = backgroundClock(this.host.clock);
    for (;;) {
      await sleep(clock, INTERVAL_MS, this.link.closed);
      if (this.link.closed.aborted) return;
      await this.refresh().catch((error) => this.link.report(error));
    }
  }

  private async survey(): Promise<void> {
    const { keys, link, host } = this;
    const ours = `${host.type}/${host.partitions}`;
    const args = [keys.layout, keys.parked, keys.parkedCount, ours, keys.queues, host.partitions];
    this.askedAt = host.clock.now();
    try {
      const answer = await link.outwait(link.client.eval(SURVEY, 3, ...args));
      const [layout, backlog, parked] = answer as [string, unknown, unknown];
      this.backlog = Number(backlog);
      this.parked = Number(parked);
      this.agreed = layout === ours;
      this.failed = false;
      this.onAnswer();
      if (!this.agreed) throw this.mismatch(layout);
    } catch (error) {
      this.failed = true;
      throw error;
    } finally {
      this.askedAt = Infinity;
    }
  }

  private mismatch(layout: string): TransportError {
    const [type, partitions] = layout.split('/');
    return new TransportError(
      'BUFFER_TRANSPORT_MISMATCH',
      this.host.buffer,
      `this instance has a ${this.host.type} with partitions: ${this.host.partitions}, but Redis ` +
        `holds a ${type} with partitions: ${partitions}. Match it, or use another name or prefix, ` +
        `or drain and stop every instance and delete the key ${this.keys.layout}`,
    );
  }
}
