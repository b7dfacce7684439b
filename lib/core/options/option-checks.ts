import { types } from 'node:util';
import { breakerChecks } from '../../flow/breaker/breaker-options.js';
import {
  CircuitBreaker,
  type CircuitBreakerOptions,
  FiberPool,
  type RateLimiter,
  type RateLimiterManager,
} from '../../flow/index.js';
import {
  type Check,
  type Checked,
  checkOptions,
  group,
  required,
} from '../../flow/options/check-options.js';
import {
  anything,
  callback,
  duration,
  flag,
  hasMethods,
  implementing,
  integer,
  oneOf,
  satisfying,
} from '../../flow/options/checks.js';
import type { Processor } from '../model/batch-context.js';
import type { DeadLetterHandler } from '../model/dead-letter.js';
import type { Journal } from '../model/ports/journal.js';
import type { Transport } from '../model/ports/transport.js';
import { commonChecks } from '../runtime/runtime.js';
import type { Validate } from './buffer-options.js';

export interface AdmissionSettings {
  readonly limiter: RateLimiterManager;
  readonly key: (subject: unknown) => unknown;
}

const limit = integer({ infinite: true });

const concurrency: Check<number | FiberPool> = (value, owner, option) =>
  value instanceof FiberPool ? value : limit(value, owner, option);

const circuitBreaker: Check<CircuitBreaker | CircuitBreakerOptions> = (value, owner, option) =>
  value instanceof CircuitBreaker ? value : checkOptions(owner, value, breakerChecks, option);

const admissionChecks = {
  limiter: implementing<RateLimiterManager>('a RateLimiterManager', 'tryAcquire', 'limitedError'),
  key: callback<AdmissionSettings['key']>(),
};

const admission: Check<AdmissionSettings> = (value, owner, option) => {
  const { limiter, key } = checkOptions(owner, value, admissionChecks, option);
  return {
    limiter: required(owner, `${option}.limiter`, limiter),
    key: required(owner, `${option}.key`, key),
  };
};

const validate = satisfying<Validate<unknown>>(
  'must be a function or a Standard Schema, and not async, since a write is synchronous',
  (value) => {
    const { '~standard': schema, async: isAsync } = Object(value) as Record<string, unknown>;
    if (schema !== undefined) return hasMethods(schema, 'validate') && isAsync !== true;
    return typeof value === 'function' && !types.isAsyncFunction(value);
  },
);

export const liveChecks = {
  processingIntervalMs: duration({ min: 0, infinite: true }),
  processingBatchSize: limit,
  processingBatchBytes: limit,
  processingTimeoutMs: duration(),
  flushOn: group({
    size: limit,
    bytes: limit,
    idleMs: duration({ infinite: true }),
    fullBatches: flag,
  }),
  jitter: group({ size: integer({ min: 0 }), intervalMs: duration({ min: 0 }) }),
  concurrency: limit,
  capacity: integer(),
  logErrorMessages: flag,
};

export const batchBufferChecks = {
  ...commonChecks,
  ...liveChecks,
  auto: flag,
  processor: callback<Processor<unknown>>(),
  partitions: integer({ max: 1024 }),
  partitionKey: satisfying<unknown>(
    'must not be async, since a write is synchronous',
    (value) => !types.isAsyncFunction(value),
  ),
  groupBy: satisfying<(subject: unknown) => unknown>(
    'must be a function, and not async, since a write is synchronous',
    (value) => typeof value === 'function' && !types.isAsyncFunction(value),
  ),
  maxGroups: integer(),
  groupCapacity: integer(),
  sizeOf: callback<(item: unknown) => number>(),
  capacityBytes: limit,
  heapLimit: flag,
  maxWaiters: integer({ min: 0 }),
  deadlineMs: duration({ min: 0, infinite: true }),
  overflow: oneOf('reject', 'dropNewest', 'dropOldest'),
  retry: group({
    attempts: limit,
    initialDelayMs: duration({ min: 0 }),
    maxDelayMs: duration({ min: 0 }),
    isRetryable: callback<(error: unknown) => boolean>(),
    isolate: flag,
    awaitAborted: flag,
    autoRedrive: flag,
  }),
  onDeadLetter: callback<DeadLetterHandler<unknown>>(),
  concurrency,
  rateLimit: satisfying<RateLimiter>(
    'must be a limiter from /flow (a RateLimiterManager belongs in admission)',
    (value) => hasMethods(value, 'tryAcquire') && !hasMethods(value, 'clean'),
  ),
  circuitBreaker,
  admission,
  meta: anything,
  journal: implementing<Journal>('the result of levelJournal()', 'open'),
  transport: satisfying<Transport>(
    'must be the result of bullmqTransport()',
    (value) => hasMethods(value, 'connect') && 'codec' in (value as object),
  ),
};

export const queueChecks = {
  ...batchBufferChecks,
  validate,
  partitioner: oneOf('hash', 'roundRobin', 'random', 'sticky'),
};

export const mapChecks = {
  ...batchBufferChecks,
  validate,
  merge: callback<(previous: unknown, next: unknown) => unknown>(),
  rememberVersions: integer({ min: 0 }),
};

export type CheckedOptions = Checked<typeof mapChecks & typeof queueChecks>;
