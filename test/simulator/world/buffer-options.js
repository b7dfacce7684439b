import { kinds, mergeValues } from '../model/kinds.js';
import { codec } from './memory-journal.js';
import { seeded } from './seeded.js';

export const CLASSES = { queue: 'QueueBuffer', map: 'MapBuffer', counter: 'CounterBuffer' };
export const silent = { warn() {}, error() {} };

/** Bends drawn options so that no two contradict each other. */
export function reconcile(options) {
  const { flushSize = Infinity, capacity, intervalMs } = options;
  return {
    ...options,
    flushSize: flushSize > capacity ? Infinity : flushSize,
    jitterSize: flushSize <= capacity ? options.jitterSize : 0,
    jitterMs: intervalMs < Infinity ? options.jitterMs : 0,
  };
}

export function liveOptions(options) {
  return {
    processingIntervalMs: options.intervalMs,
    processingBatchSize: options.batchSize,
    processingBatchBytes: options.batchBytes,
    processingTimeoutMs: options.timeoutMs,
    flushOn: { size: options.flushSize, bytes: options.flushBytes, idleMs: options.idleMs },
    jitter: { size: options.jitterSize, intervalMs: options.jitterMs },
  };
}

/** The options of a life's buffer. The limiters are real, and the life hears what they answer. */
export function bufferOptions(life, options) {
  const { clock, sink, library, journal } = life;
  const { type, attempts, isolate, awaitAborted, retryDelayMs, rateLimit, admission } = options;
  const { partitions, capacity, capacityBytes, maxWaiters, overflow, concurrency } = options;
  const keyOf = (subject) => (type === 'queue' ? subject.key : subject);
  const bucket = (capacity, refillIntervalMs) =>
    new library.TokenBucketRateLimiter({ capacity, refillIntervalMs, clock });
  return {
    ...liveOptions(options),
    ...{ partitions, capacity, capacityBytes, maxWaiters, overflow, concurrency },
    ...{ clock, random: seeded(1).random, logger: silent },
    processor: (items, context) => sink.process(items, context),
    onDeadLetter: options.handler && ((letters) => sink.handle(letters)),
    partitionKey: { key: keyOf, constant: 'all' }[options.routing],
    sizeOf: kinds[type].sizeOf,
    retry: {
      ...{ attempts, isolate, awaitAborted, initialDelayMs: retryDelayMs, maxDelayMs: 200 },
      isRetryable: (error) => !(error instanceof RangeError),
    },
    rateLimit: rateLimit && overhear(bucket(2, rateLimit), (waitMs) => waitMs || sink.permits++),
    circuitBreaker: options.breaker && {
      breakThreshold: options.breaker,
      cooldownTimeMs: 70,
      warmupThreshold: 2,
    },
    admission: admission && {
      key: keyOf,
      limiter: overhear(
        new library.RateLimiterManager({ create: () => bucket(admission, 30), maxKeys: 4, clock }),
        (waitMs) => life.admissions.push(waitMs === 0),
      ),
    },
    journal: journal && { codec, open: () => journal },
    ...(type === 'map' && {
      merge: options.merge && mergeValues,
      rememberVersions: options.rememberVersions,
    }),
  };
}

function overhear(limiter, listener) {
  const tryAcquire = limiter.tryAcquire.bind(limiter);
  limiter.tryAcquire = (...args) => {
    const waitMs = tryAcquire(...args);
    listener(waitMs);
    return waitMs;
  };
  const limitedError = limiter.limitedError?.bind(limiter);
  if (limitedError) limiter.limitedError = (key, ms) => (listener(ms), limitedError(key, ms));
  return limiter;
}
