import type { Job } from 'bullmq';
import type { Part } from '../../core/model/ports/transport.js';
import {
  argumentsOf,
  listKeys,
  type Mark,
  now,
  PARKED_LIST,
  type Parking,
} from '../letters/parked-list.js';
import type { BufferKeys } from '../redis/buffer-keys.js';
import type { RedisLink } from '../redis/redis-link.js';
import { DONE_PROGRESS } from './job-format.js';

// Only the holder of the job's lock may write to it, and a script that is sent again parks nothing.
const SAVE = `${PARKED_LIST}
local job, fields = KEYS[6], cjson.decode(ARGV[3])
if redis.call('GET', job .. ':lock') ~= ARGV[2] then return 0 end
local last = fields[#fields]
if ARGV[5] and redis.call('HGET', job, last[1]) ~= last[2] then
  unmark(ARGV[4])
  append(5)
end
for _, field in ipairs(fields) do redis.call('HSET', job, field[1], field[2]) end
return 1`;

type Named = Pick<Part, 'id'>;

/** The job's lock has gone to another worker, or to none. */
export class LockLost extends Error {}

/**
 * What has become of a job's batch, kept in the job. Were a division forgotten, the job could come
 * again whole, under an id that the sink has not seen, with a half that it has committed.
 */
export class JobProgress {
  private readonly jobKey: string;
  private unsaved: [field: string, value: string][] = [];

  constructor(
    private readonly link: RedisLink,
    private readonly keys: BufferKeys,
    partition: number,
    private readonly job: Job<unknown>,
    private readonly signal: AbortSignal,
  ) {
    this.jobKey = `${keys.queues}${partition}:${job.id ?? ''}`;
  }

  /** The parts of the batch that have no outcome yet, in order. */
  async remaining(whole: Part): Promise<Part[]> {
    if (this.job.attemptsStarted === 1) return [whole];
    const saved = await this.link.outwait(this.link.client.hget(this.jobKey, fieldOf(whole)));
    if (saved === null) return [whole];
    const parts = JSON.parse(saved) as Part[];
    return (await Promise.all(parts.map((part) => this.remaining(part)))).flat();
  }

  /** Notes what is left of `part`: nothing, once it has its outcome. */
  replace(part: Named, rest: readonly Part[]): void {
    this.unsaved.push([fieldOf(part), JSON.stringify(rest)]);
  }

  /** Must come before each call. */
  async save(): Promise<void> {
    if (this.unsaved.length > 0) await this.write([]);
  }

  /** Parks the letters of `part`, or without one, all that is left of the job. */
  park(parking: Parking, unmark: readonly Mark[], part?: Named): Promise<void> {
    if (part) this.replace(part, []);
    else this.unsaved.push(['progress', String(DONE_PROGRESS)]);
    return this.write([JSON.stringify(unmark), ...argumentsOf(parking)]);
  }

  private async write(parkingArguments: readonly (string | number)[]): Promise<void> {
    const { link } = this;
    const keys = [...listKeys(this.keys), this.jobKey];
    const args = [this.job.token ?? '', JSON.stringify(this.unsaved), ...parkingArguments];
    this.unsaved = [];
    const isSaved = await link.insist(() => link.script(SAVE, keys, [now(), ...args]), this.signal);
    if (!isSaved) throw new LockLost();
  }
}

function fieldOf({ id }: Named): string {
  return `part:${id}`;
}
