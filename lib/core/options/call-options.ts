import { checkOptions } from '../../flow/options/check-options.js';
import {
  abortSignal,
  anything,
  duration,
  integer,
  type Numeric,
  oneOf,
} from '../../flow/options/checks.js';
import { label } from '../model/errors/errors.js';
import type { Patience } from '../runtime/patience.js';

/** The options of one write. `Subject` is a Queue's item, or a Map's or Counter's key. */
export interface WriteOptions<Subject = unknown> {
  /** Routes this write in place of the buffer's `partitionKey`: a key, or a function as there. */
  partitionKey?: ((subject: Subject) => unknown) | NonNullable<unknown> | null;
}

/** The options of one awaitable write. */
export interface AsyncWriteOptions<Subject = unknown> extends WriteOptions<Subject> {
  /** When to resolve: once the buffer, a journal or transport, or the processor has the item. */
  until?: 'accepted' | 'durable' | 'processed';
  /** Bounds the wait for room, and only that. Default 5000. */
  timeoutMs?: Numeric;
  /** Ends the wait. An item that was already accepted stays in the buffer. */
  signal?: AbortSignal;
}

/** The options of `flush`. */
export interface FlushOptions {
  /** Flush only this partition. */
  partition?: number;
  /** Ends the wait, not the delivery. By default the wait has no limit of its own. */
  timeoutMs?: Numeric;
  /** Ends the wait, not the delivery. */
  signal?: AbortSignal;
}

/** The options of `stop`. */
export interface StopOptions {
  /** How long the drain may take. Default `processingTimeoutMs`. */
  timeoutMs?: Numeric;
}

export interface AsyncWrite extends Patience {
  readonly partitionKey?: unknown;
  readonly until: NonNullable<AsyncWriteOptions['until']>;
}

export const DEFAULT_WRITE_TIMEOUT_MS = 5000;

const timeoutMs = duration({ min: 0 });
const writeChecks = { partitionKey: anything };
const asyncWriteChecks = {
  ...writeChecks,
  until: oneOf('accepted', 'durable', 'processed'),
  timeoutMs,
  signal: abortSignal,
};

/** The partition key among a write's options. */
export function readWriteOptions(
  buffer: string,
  options: WriteOptions<never> | undefined,
): unknown {
  if (options === undefined) return undefined;
  // A write is too hot for the general check, which is left to word the errors.
  let isValid = false;
  for (const key in options) {
    isValid = key === 'partitionKey';
    if (!isValid) break;
  }
  return (isValid ? options : checkOptions(label(buffer), options, writeChecks)).partitionKey;
}

export function readAsyncWriteOptions(
  buffer: string,
  options?: AsyncWriteOptions<never>,
): AsyncWrite {
  const given = checkOptions(label(buffer), options, asyncWriteChecks);
  return { until: 'accepted', timeoutMs: DEFAULT_WRITE_TIMEOUT_MS, ...given };
}

export function readFlushOptions(
  buffer: string,
  partitions: number,
  options?: FlushOptions,
): Patience & { readonly partition?: number } {
  const partition = integer({ min: 0, max: partitions - 1 });
  return checkOptions(label(buffer), options, { partition, timeoutMs, signal: abortSignal });
}

/** The time limit among the options of `stop`. */
export function readStopOptions(buffer: string, options?: StopOptions): number | undefined {
  return checkOptions(label(buffer), options, { timeoutMs }).timeoutMs;
}
