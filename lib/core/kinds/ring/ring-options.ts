import { BufferOptionsError } from '../../../flow/errors/buffer-options.error.js';
import { type Check, checkOptions } from '../../../flow/options/check-options.js';
import {
  abortSignal,
  duration,
  integer,
  type Numeric,
  oneOf,
} from '../../../flow/options/checks.js';
import { label } from '../../model/errors/errors.js';
import { DEFAULT_WRITE_TIMEOUT_MS } from '../../options/call-options.js';
import type { Patience } from '../../runtime/patience.js';
import { commonChecks, type CommonOptions, ownerOf } from '../../runtime/runtime.js';

/** The options of a `RingBuffer`. */
export interface RingOptions extends CommonOptions {
  /** How many events it keeps: a power of two, up to 16,777,216. Default 1024. */
  capacity?: Numeric;
  /**
   * What a write does when every slot is taken. `'dropOldest'` (default) overwrites. Under
   * `'dropNewest'` and `'block'`, an event stays until every open reader has read it.
   */
  overflow?: 'dropOldest' | 'dropNewest' | 'block';
  /** The most `writeAsync` calls that wait for room. Default 10,000. */
  maxWaiters?: Numeric;
}

/** The options of `writeAsync`. */
export interface RingWriteOptions {
  /** Bounds the wait for room; may be `Infinity`. Default 5000. */
  timeoutMs?: Numeric;
  /** Ends the wait for room. */
  signal?: AbortSignal;
}

/** The options of `reader`. */
export interface RingReaderOptions {
  /** Closes the reader when it aborts, which ends its loop without an error. */
  signal?: AbortSignal;
}

export interface RingSettings extends CommonOptions {
  readonly capacity: number;
  readonly overflow: NonNullable<RingOptions['overflow']>;
  readonly maxWaiters: number;
}

// V8 stores a much longer preallocated array as a hash table.
const MAX_CAPACITY = 2 ** 24;
const DEFAULTS = { capacity: 1024, overflow: 'dropOldest', maxWaiters: 10_000 } as const;

const powerOfTwo: Check<number> = (value, owner, option) => {
  const n = integer({ max: MAX_CAPACITY })(value, owner, option);
  if ((n & (n - 1)) === 0) return n;
  const above = 2 ** Math.ceil(Math.log2(n));
  const rule = `must be a power of two, such as ${above / 2} or ${above}`;
  throw new BufferOptionsError(owner, option, rule, value);
};

const ringChecks = {
  ...commonChecks,
  capacity: powerOfTwo,
  overflow: oneOf('dropOldest', 'dropNewest', 'block'),
  maxWaiters: integer({ min: 0 }),
};
const writeChecks = { timeoutMs: duration({ min: 0, infinite: true }), signal: abortSignal };

export function readRingOptions(options?: RingOptions): RingSettings {
  return { ...DEFAULTS, ...checkOptions(ownerOf(options), options, ringChecks) };
}

export function readRingWriteOptions(buffer: string, options?: RingWriteOptions): Patience {
  const given = checkOptions(label(buffer), options, writeChecks);
  return { timeoutMs: DEFAULT_WRITE_TIMEOUT_MS, ...given };
}

export function readReaderOptions(buffer: string, options?: RingReaderOptions): RingReaderOptions {
  return checkOptions(label(buffer), options, { signal: abortSignal });
}
