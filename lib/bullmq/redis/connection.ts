import type { Cluster, RedisOptions } from 'ioredis';
import { BufferOptionsError } from '../../flow/errors/buffer-options.error.js';
import type { Check } from '../../flow/options/check-options.js';
import { hasMethods } from '../../flow/options/checks.js';
import { Redis } from '../peers.js';
import { isFromReplica } from '../transport.error.js';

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
  socketTimeout: undefined,
  disconnectTimeout: 100,
  // BullMQ reads replies in their default shapes only.
  stringNumbers: false,
  replyMapping: 'legacy' as const,
};
/** Without a limit, one Sentinel that hangs would keep the others from being asked. */
const SENTINEL_TIMEOUT_MS = 2000;
const RECONNECT_AND_RESEND = 2;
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
  return model.isCluster ? copyOfCluster(model as Cluster) : copyOfNode(model as Redis);
}

function copyOfNode(model: Redis): Redis {
  const { reconnectOnError, sentinelCommandTimeout = SENTINEL_TIMEOUT_MS } = model.options;
  const options: Omit<RedisOptions, 'replyMapping'> = {
    ...NODE_OPTIONS,
    ...CLIENT_OPTIONS,
    retryStrategy: reconnectDelayMs,
    sentinelCommandTimeout,
    // The address may lead to the new primary by now, while this socket stays with the old one.
    reconnectOnError: (error) => {
      if (!isFromReplica(error)) return reconnectOnError?.(error) ?? false;
      copy.emit('error', error);
      return RECONNECT_AND_RESEND;
    },
  };
  const copy: Redis = model.duplicate(options);
  return copy;
}

function copyOfCluster(cluster: Cluster): Cluster {
  return cluster.duplicate(undefined, {
    ...CLIENT_OPTIONS,
    clusterRetryStrategy: reconnectDelayMs,
    // Counts read from a replica would lag behind the writes that they gate.
    scaleReads: 'master',
    redisOptions: { ...cluster.options.redisOptions, ...NODE_OPTIONS },
  });
}
