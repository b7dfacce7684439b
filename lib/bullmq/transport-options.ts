import type { WorkerOptions } from 'bullmq';
import type { Cluster, Redis, RedisOptions } from 'ioredis';
import { codecCheck } from '../codec/codec-check.js';
import { defaultCodec } from '../codec/msgpack-codec.js';
import type { Codec } from '../core/model/ports/codec.js';
import type { TransportRole } from '../core/model/ports/transport.js';
import { BufferOptionsError } from '../flow/errors/buffer-options.error.js';
import { type Check, checkOptions, group, required } from '../flow/options/check-options.js';
import {
  integer,
  MAX_TIMER_MS,
  type Numeric,
  oneOf,
  satisfying,
  text,
} from '../flow/options/checks.js';
import { type Connect, connectionCheck, HIDDEN } from './redis/connection.js';

/** The options of BullMQ's `Worker` that cannot break order. There is a worker per partition. */
export interface BullmqWorkerOptions extends Pick<
  WorkerOptions,
  'name' | 'limiter' | 'metrics' | 'telemetry'
> {
  /** Milliseconds for which a job stays with a worker that has gone silent. Default 30,000. */
  lockDuration?: Numeric;
  /** Milliseconds between renewals of a lock. Default half of `lockDuration`. */
  lockRenewTime?: Numeric;
  /** Milliseconds between looks for jobs whose lock has run out. Default 5,000. */
  stalledInterval?: Numeric;
  /** How often a batch may lose its worker; once more, and it is dead-lettered. Default 10. */
  maxStalledCount?: Numeric;
  /** Seconds after which an idle worker looks for a job without being woken. Default 1. */
  drainDelay?: Numeric;
}

export interface BullmqTransportOptions {
  /**
   * A `redis://` or `rediss://` URL, ioredis options, or an ioredis client or cluster. A client is
   * only copied: the transport opens and closes connections of its own.
   */
  connection: string | RedisOptions | Redis | Cluster;
  /** Opens every key. Buffers of one name and prefix are one buffer. Default `'buffer'`. */
  prefix?: string;
  /** A `'producer'` only writes, and a `'consumer'` only processes. Default `'both'`. */
  role?: TransportRole;
  /**
   * How many batches Redis may hold before sends wait. Without `auto`, parked ones count too.
   * Default 10,000.
   */
  maxBacklog?: Numeric;
  worker?: BullmqWorkerOptions;
  /** The same on every instance. Default: MessagePack, as for the journal. */
  codec?: Codec;
}

/** @internal */
export interface WorkerSettings extends Omit<WorkerOptions, 'connection'> {
  readonly lockDuration: number;
  readonly maxStalledCount: number;
  readonly drainDelay: number;
}

/** @internal */
export interface TransportSettings {
  readonly connect: Connect;
  readonly prefix: string;
  readonly role: TransportRole;
  readonly maxBacklog: number;
  readonly worker: WorkerSettings;
  readonly codec: Codec;
}

const OWNER = 'bullmqTransport';
const WORKER_DEFAULTS = {
  lockDuration: 30_000,
  stalledInterval: 5000,
  maxStalledCount: 10,
  drainDelay: 1,
};

// Redis takes only whole milliseconds for a key's life.
const wholeMs = integer({ max: MAX_TIMER_MS });
const isObject = (value: unknown): value is object => typeof value === 'object' && value !== null;

const limiter: Check<WorkerOptions['limiter']> = (value, owner, option) => {
  const { max, duration } = group({ max: integer(), duration: wholeMs })(value, owner, option);
  return {
    max: required(owner, `${option}.max`, max),
    duration: required(owner, `${option}.duration`, duration),
  };
};

const checks = {
  connection: connectionCheck,
  // Redis Cluster ignores every hash tag in a key whose first one is empty.
  prefix: satisfying<string>(
    "must be a string that is not blank and does not hold '{}'",
    (value) => typeof value === 'string' && value.trim() !== '' && !value.includes('{}'),
  ),
  role: oneOf('both', 'producer', 'consumer'),
  maxBacklog: integer({ infinite: true }),
  worker: group({
    lockDuration: wholeMs,
    lockRenewTime: wholeMs,
    stalledInterval: wholeMs,
    maxStalledCount: integer({ min: 0, infinite: true }),
    drainDelay: integer({ max: 3600 }),
    name: text,
    limiter,
    metrics: satisfying<WorkerOptions['metrics']>('must be an object', isObject),
    telemetry: satisfying<WorkerOptions['telemetry']>('must be an object', isObject),
  }),
  codec: codecCheck,
};

/** @internal */
export function checkTransportOptions(options: unknown): TransportSettings {
  const given = checkOptions(OWNER, hideStrays(options), checks);
  const worker = { ...WORKER_DEFAULTS, ...given.worker };
  if (worker.lockRenewTime !== undefined && worker.lockRenewTime >= worker.lockDuration) {
    const rule = `must be less than worker.lockDuration (${worker.lockDuration})`;
    throw new BufferOptionsError(OWNER, 'worker.lockRenewTime', rule, worker.lockRenewTime);
  }
  return {
    connect: required(OWNER, 'connection', given.connection),
    prefix: given.prefix ?? 'buffer',
    role: given.role ?? 'both',
    maxBacklog: given.maxBacklog ?? 10_000,
    worker,
    codec: given.codec ?? defaultCodec,
  };
}

/** An error quotes the value it refuses, and a misplaced `url` or `password` is a secret. */
function hideStrays(options: unknown): unknown {
  if (typeof options === 'string') return HIDDEN;
  if (!isObject(options) || Array.isArray(options)) return options;
  return Object.fromEntries(
    Object.entries(options).map(([key, value]: [string, unknown]) => {
      if (key === 'worker' && isObject(value) && 'connection' in value) {
        return [key, { ...value, connection: HIDDEN }];
      }
      return [key, value === undefined || Object.hasOwn(checks, key) ? value : HIDDEN];
    }),
  );
}
