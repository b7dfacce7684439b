import { kinds, mergeValues } from '../model/kinds.js';
import { liveOptions, reconcile, silent } from '../world/buffer-options.js';
import { codec } from '../world/memory-journal.js';
import { seeded } from '../world/seeded.js';

/** A bad item is tried for days, so its schedules get long waits, which cost few tries. */
const SLOW_MS = 300_000;

export function bufferOptions({ library, clock, shared, journal }, options) {
  const { type, partitions, capacity, capacityBytes, overflow, rateLimit } = options;
  const { attempts, autoRedrive, isolate, awaitAborted, retryDelayMs, badItems } = options;
  const keyOf = (subject) => (type === 'queue' ? subject.key : subject);
  const maxDelayMs = badItems ? SLOW_MS : options.maxDelayMs;
  return {
    ...liveOptions(reconcile({ ...options, timeoutMs: 100 })),
    ...{ partitions, capacity, capacityBytes, overflow, clock },
    ...{ random: seeded(1).random, logger: silent, sizeOf: kinds[type].sizeOf },
    partitionKey: { key: keyOf, constant: 'all' }[options.routing],
    retry: {
      attempts,
      autoRedrive,
      isolate,
      awaitAborted,
      initialDelayMs: retryDelayMs,
      maxDelayMs,
    },
    concurrency: shared.pool,
    circuitBreaker: shared.breaker,
    rateLimit:
      rateLimit &&
      new library.TokenBucketRateLimiter({ capacity: 2, refillIntervalMs: rateLimit, clock }),
    journal: journal && { codec, open: () => journal },
    ...(type === 'queue' && { partitioner: options.partitioner }),
    ...(type === 'map' && {
      merge: options.merge && mergeValues,
      rememberVersions: options.rememberVersions,
    }),
  };
}
