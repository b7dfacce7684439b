import { type Cluster, Redis, type RedisOptions } from 'ioredis';
import { BufferOptionsError } from '../../flow/errors/buffer-options.error.js';
import type { Check } from '../../flow/options/check-options.js';
import { hasMethods } from '../../flow/options/checks.js';

export type RedisClient = Redis | Cluster;

/** Opens a new connection, which is the caller's to close. */
export type Connect = () => RedisClient;

/** Stands in an error message for a value that may hold a password. */
export const HIDDEN = '(hidden)';

const RULE =
  'must be a redis:// or rediss:// URL with a host, ioredis options with host, path or ' +
  'sentinels, or an ioredis client';

const reconnectDelayMs = (attempt: number): number => Math.min(attempt * 100, 1000);

/** BullMQ needs commands that outwait an outage, and a stop needs sockets that go at once. */
const NODE_OPTIONS = {
  maxRetriesPerRequest: null,
  autoResendUnfulfilledCommands: true,
  commandTimeout: undefined,
  disconnectTimeout: 100,
};
const CLIENT_OPTIONS = { lazyConnect: false, enableOfflineQueue: true };

export const connectionCheck: Check<Connect> = (value, owner, option) => {
  const model = modelOf(value);
  if (model === undefined) {
    throw new BufferOptionsError(owner, option, RULE, typeof value === 'string' ? HIDDEN : value);
  }
  const { keyPrefix } = model.options;
  if (keyPrefix) {
    const rule = 'does not work with BullMQ; use the prefix option';
    throw new BufferOptionsError(owner, `${option}.keyPrefix`, rule, keyPrefix);
  }
  return () => copyOf(model);
};

/** A client to copy connections from. One that is made here never connects. */
function modelOf(value: unknown): RedisClient | undefined {
  if (hasMethods(value, 'duplicate', 'defineCommand')) return value as RedisClient;
  try {
    if (typeof value === 'string') {
      const url = new URL(value);
      const isValid = /^rediss?:$/.test(url.protocol) && url.hostname !== '';
      return isValid ? new Redis(url.href, { lazyConnect: true }) : undefined;
    }
    const options = value as RedisOptions;
    // Left to itself, ioredis would fall back on localhost.
    const hasAddress = options.host || options.path || options.sentinels?.length;
    return hasAddress ? new Redis({ ...options, lazyConnect: true }) : undefined;
  } catch {
    // The parser's error quotes the URL.
    return undefined;
  }
}

function copyOf(model: RedisClient): RedisClient {
  if (!model.isCluster) {
    const options = { ...NODE_OPTIONS, ...CLIENT_OPTIONS, retryStrategy: reconnectDelayMs };
    return (model as Redis).duplicate(options);
  }
  const cluster = model as Cluster;
  return cluster.duplicate(undefined, {
    ...CLIENT_OPTIONS,
    clusterRetryStrategy: reconnectDelayMs,
    // Counts read from a replica would lag behind the writes that they gate.
    scaleReads: 'master',
    redisOptions: { ...cluster.options.redisOptions, ...NODE_OPTIONS },
  });
}
