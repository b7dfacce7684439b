import { kinds, mergeValues } from '../model/kinds.js';
import { liveOptions, silent } from '../world/buffer-options.js';
import { codec } from '../world/memory-journal.js';
import { seeded } from '../world/seeded.js';

/** A bad item is tried for days, so its schedules get long waits, which cost few tries. */
const SLOW_MS = 300_000;

/** Bends drawn options so that no two contradict each other. */
export function withoutContradictions(drawn) {
  const { groups, capacity, pool, breaker, breakerAsOptions } = drawn;
  const options = { ...drawn, concurrency: pool ? undefined : drawn.concurrency };
  const unused = groups ? ['routing', 'partitioner'] : ['maxGroups', 'groupCapacity', 'deadGroup'];
  for (const name of unused) delete options[name];
  if (options.groupCapacity > capacity) delete options.groupCapacity;
  if (options.flushSize > (options.groupCapacity ?? capacity)) delete options.flushSize;
  if (options.flushSize === undefined) delete options.fullBatches;
  return breakerAsOptions ? { ...options, breaker: undefined, ownBreaker: breaker } : options;
}

export const maxDelayOf = ({ badItems, maxDelayMs }) => (badItems ? SLOW_MS : maxDelayMs);

export function bufferOptions({ library, book, clock, shared, journal }, options) {
  const { type, partitions, capacity, capacityBytes, overflow, rateLimit } = options;
  const { attempts, autoRedrive, isolate, awaitAborted, retryDelayMs } = options;
  const { maxGroups, groupCapacity, ownBreaker, cooldownMs } = options;
  const keyOf = (subject) => (type === 'queue' ? subject.key : subject);
  return {
    ...liveOptions({ ...options, timeoutMs: 100 }),
    ...{ partitions, capacity, capacityBytes, overflow, clock, maxGroups, groupCapacity },
    flushOn: { size: options.flushSize, fullBatches: options.fullBatches },
    groupBy: options.groups && ((subject) => book.groupOf(keyOf(subject))),
    ...{ random: seeded(1).random, logger: silent, sizeOf: kinds[type].sizeOf },
    partitionKey: { key: keyOf, constant: 'all' }[options.routing],
    retry: {
      attempts,
      autoRedrive,
      isolate,
      awaitAborted,
      initialDelayMs: retryDelayMs,
      maxDelayMs: maxDelayOf(options),
    },
    concurrency: shared.pool ?? options.concurrency,
    circuitBreaker:
      shared.breaker ??
      (ownBreaker && {
        breakThreshold: ownBreaker,
        cooldownTimeMs: cooldownMs,
        warmupThreshold: 2,
      }),
    rateLimit:
      rateLimit &&
      new library.TokenBucketRateLimiter({ capacity: 2, refillIntervalMs: rateLimit, clock }),
    journal: journal && {
      codec,
      spill: type === 'queue' && options.spill === true,
      open: () => journal,
    },
    ...(type === 'queue' && { partitioner: options.partitioner }),
    ...(type === 'map' && {
      merge: options.merge && mergeValues,
      rememberVersions: options.rememberVersions,
    }),
  };
}
