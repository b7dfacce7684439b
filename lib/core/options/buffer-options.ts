import type {
  CircuitBreaker,
  CircuitBreakerOptions,
  FiberPool,
  RateLimiter,
  RateLimiterManager,
} from '../../flow/index.js';
import type { Numeric } from '../../flow/options/checks.js';
import type { Processor } from '../model/batch-context.js';
import type { DeadLetterHandler } from '../model/dead-letter.js';
import type { Version } from '../model/key-rules.js';
import type { Journal } from '../model/ports/journal.js';
import type { Transport } from '../model/ports/transport.js';
import type { CommonOptions } from '../runtime/runtime.js';

/**
 * What a write does when the buffer is full. After a `delete` or `clear`, `'dropOldest'` is exact
 * within a partition and approximate between them.
 */
export type Overflow = 'reject' | 'dropNewest' | 'dropOldest';

/** What starts a partition's run before its interval ends. `Infinity` turns one off. */
export interface FlushOnOptions {
  /** This many items wait. */
  size?: Numeric;
  /** This many bytes wait, by `sizeOf`. */
  bytes?: Numeric;
  /** This long has passed since the partition's last write. */
  idleMs?: Numeric;
  /** A run begun by `size` or `bytes` takes only full batches, and the rest keeps waiting. */
  fullBatches?: boolean;
}

/** From 0 to this much is added to a trigger, drawn for each partition after each run. */
interface JitterOptions {
  /** Added to `flushOn.size`. Default 0. */
  size?: Numeric;
  /** Added to `processingIntervalMs`. Default 0. */
  intervalMs?: Numeric;
}

/** How a failed batch is tried again. The delay doubles each time, less up to half as jitter. */
export interface RetryOptions {
  /** Calls for one batch, the first included; may be `Infinity`. Default 10. */
  attempts?: Numeric;
  /** Default 100. */
  initialDelayMs?: Numeric;
  /** Default 30,000. */
  maxDelayMs?: Numeric;
  /** Return false to give up at once. Default: on `NonRetryableError`, and see `isolate`. */
  isRetryable?: (error: unknown) => boolean;
  /**
   * Halve a batch that failed with a non-retryable error until only the bad items are left. Without
   * `isRetryable`, an error that `isDataError` knows is such an error.
   */
  isolate?: boolean;
  /**
   * After a timeout, hold the partition until the abandoned call settles. It keeps its place in
   * `concurrency` meanwhile.
   */
  awaitAborted?: boolean;
  /**
   * Go on trying batches that ran out of attempts and were parked, for seven days. Default true,
   * unless `attempts` is given. Only an explicit true lets a Queue that keeps order deliver them
   * after later items.
   */
  autoRedrive?: boolean;
}

/** The options that `updateOptions` can change while the buffer runs. */
export interface LiveOptions {
  /** The longest wait, from the first item in an empty partition. Default 5000; `Infinity`: none. */
  processingIntervalMs?: Numeric;
  /**
   * The most items in one call. Default `flushOn.size`, else 10; `Infinity`: all that waited.
   * Batches of 10 write to a PostgreSQL that is 2 ms away at 1 to 3% of the best speed.
   */
  processingBatchSize?: Numeric;
  /** The most bytes in one call, by `sizeOf`. A larger single item is refused at the write. */
  processingBatchBytes?: Numeric;
  /** How long one attempt may take before it is aborted and counts as failed. Default 60,000. */
  processingTimeoutMs?: Numeric;
  flushOn?: FlushOnOptions;
  jitter?: JitterOptions;
  /** The most processor calls at once. Default: unlimited, or with `groupBy`, `partitions`. */
  concurrency?: Numeric;
  /** The most items held: waiting, in flight and parked. Default 1,000,000. */
  capacity?: Numeric;
  /** Adds the messages of errors to the log. They may quote items. Default false. */
  logErrorMessages?: boolean;
}

/** A function that throws or returns `false` for a bad value, or a synchronous Standard Schema. */
export type Validate<V> =
  | ((value: V) => unknown)
  | { readonly '~standard': { readonly validate: (value: unknown) => unknown } };

/**
 * The options of Queue, Map and Counter. `Item` is what a batch holds, and `Subject` is what
 * routing and admission look at: a Queue's item, or a Map's or Counter's key.
 */
interface BatchBufferOptions<Item, Subject>
  extends CommonOptions, Omit<LiveOptions, 'concurrency'> {
  /** Required, except under Nest and for a transport's producer. */
  processor?: Processor<Item>;
  /**
   * Tunes the batch size and pace, waits out a sink that refuses everything, and finds a bad item
   * by what other calls show. A batch size that you give is then a ceiling, and an interval or
   * `flushOn` replaces the timing. Default false.
   */
  auto?: boolean | string;
  /** Ordered lanes that run side by side, 1 to 1024. Default `os.availableParallelism()`; with `auto`, 4. */
  partitions?: Numeric;
  /** Items with equal keys share a partition, and so keep their order. A function or a constant. */
  partitionKey?: ((subject: Subject) => unknown) | string | number | bigint | boolean;
  /** Gives each group, such as a tenant, batches, triggers, order and retries of its own. */
  groupBy?: (subject: Subject) => string | number;
  /** The most groups that hold items at once. Default 10,000. */
  maxGroups?: Numeric;
  /** The most items held for one group: waiting, in flight and parked. Default `capacity`. */
  groupCapacity?: Numeric;
  /** An item's bytes, rounded up. Default: its UTF-8 or binary length, else that of its JSON. */
  sizeOf?: (item: Item) => number;
  /** The most bytes held, by `sizeOf`. */
  capacityBytes?: Numeric;
  /** Count as full while the backlog keeps the heap above 85% of its limit. Default true. */
  heapLimit?: boolean;
  /** The most awaitable writes that wait for room. Default 10,000. */
  maxWaiters?: Numeric;
  /** Bounds the whole wait of each awaitable write. Default: none, or under `auto` 10,000. */
  deadlineMs?: Numeric;
  /** Default `'reject'`, which throws `BufferFullError`. */
  overflow?: Overflow;
  retry?: RetryOptions;
  /** Takes what failed for good. Without it, dead letters are parked in the buffer. */
  onDeadLetter?: DeadLetterHandler<Item>;
  /** The most processor calls at once: a number, or a pool shared between buffers. */
  concurrency?: Numeric | FiberPool;
  /** Each processor call waits for this limiter. It holds no place in `concurrency` meanwhile. */
  rateLimit?: RateLimiter;
  /** While it is open, batches wait and spend no attempts. */
  circuitBreaker?: CircuitBreakerOptions | CircuitBreaker;
  /**
   * Refuses a write with `RateLimitedError` when its key is over its rate. A limiter class of your
   * own cannot be asked ahead, so it keeps the permits that it gave to a bulk write which is then
   * refused.
   */
  admission?: { limiter: RateLimiterManager; key: (subject: Subject) => unknown };
  /** Handed to the processor as `context.meta`. */
  meta?: unknown;
  /** Keeps writes on disk until they have an outcome. */
  journal?: Journal;
  /** Runs the processor on any instance of the app. */
  transport?: Transport;
}

/** The options of a `QueueBuffer`. `R` is what a write with `until: 'result'` resolves with. */
export interface QueueOptions<T, R = unknown> extends BatchBufferOptions<T, T> {
  /** Refuses a bad item at its write, with `BUFFER_VALIDATION`. A good one is kept as it was given. */
  validate?: Validate<T>;
  /** Routes a write that has no partition key. Default `'hash'`, of its content; `'sticky'` fills batches. */
  partitioner?: 'hash' | 'roundRobin' | 'random' | 'sticky';
  /** Never set: it carries the result type, which no option mentions. */
  readonly '~result'?: R;
}

/** What a Map's batch holds. */
export interface MapEntry<K, V> {
  key: K;
  value: V;
  /** 0 after `put`. */
  version: Version;
  /** How often `putNewer` replaced the value since the entry began or was last `put`. */
  updates: number;
}

/** The options of a `MapBuffer`. */
export interface MapOptions<K, V> extends BatchBufferOptions<MapEntry<K, V>, K> {
  /** Refuses a bad value at its write, with `BUFFER_VALIDATION`. It sees a value before `merge`. */
  validate?: Validate<V>;
  /** Combines a `put` with the value that waits. It must return a value and change neither. */
  merge?: (previous: V, next: V) => V;
  /**
   * Keeps the versions of this many delivered keys, to ignore late stale writes. Default 0, or
   * 10,000 with `auto`.
   */
  rememberVersions?: Numeric;
}

/** What a Counter's batch holds. */
export interface CounterEntry<K> {
  key: K;
  /** The sum of the increments since the key's last batch; never 0. */
  count: number;
}

/** The options of a `CounterBuffer`. */
export type CounterOptions<K> = BatchBufferOptions<CounterEntry<K>, K>;
