import type { Batch, Returned } from '../model/batch.js';
import {
  type Evidence,
  evidenceOf,
  isDataError,
  isMissingReference,
} from '../model/errors/evidence.js';
import { RetryAfterError } from '../model/errors/http-errors.js';
import { NonRetryableError, PartialBatchError } from '../model/errors/processor-errors.js';
import { badRowsOf } from '../model/sink-notes.js';
import type { RetrySettings } from '../options/settings.js';

/** How one call went. It says what the error is, and the policy says what follows. */
export type Verdict<T> = Success<T> | Failure<T>;

interface Success<T> extends Returned {
  readonly ok: true;
  readonly batch: Batch<T>;
}

/**
 * What the lists make of an error. `'early'` is an item that refers to a row which may yet arrive.
 * `'hold'` is a sink that says when to come back.
 */
export type ErrorKind = 'retry' | 'hopeless' | 'early' | 'hold';

export interface Failure<T> {
  readonly ok: false;
  /** It has the error. */
  readonly batch: Batch<T>;
  readonly kind: ErrorKind | 'partial';
  /** By index: the failed items of a `'partial'`, or else the bad rows that a sink of ours names. */
  readonly errors?: ReadonlyMap<number, unknown>;
  /** Whether the call outlasted its time, and may still be running. */
  readonly isAbandoned?: boolean;
  /** Whether the sink has only asked for a wait, so that no attempt is spent. */
  isFree?: boolean;
}

export function kindOf(error: unknown, { isRetryable, isolate }: RetrySettings): ErrorKind {
  try {
    if (error instanceof NonRetryableError) return 'hopeless';
    if (error instanceof RetryAfterError) return 'hold';
    if (isRetryable !== undefined) return isRetryable(error) ? 'retry' : 'hopeless';
    if (!isolate || !isDataError(error)) return 'retry';
    return isMissingReference(error) ? 'early' : 'hopeless';
  } catch {
    // When the user's rule breaks on an odd error, trying again is what loses nothing.
    return 'retry';
  }
}

/** What a call that stored nothing shows. Where each item has its own error, the first speaks for all. */
export function evidenceIn<T>({ kind, errors, batch }: Failure<T>): Evidence {
  if (kind === 'partial') return evidenceOf(errors!.values().next().value);
  return errors === undefined ? evidenceOf(batch.error) : 'data';
}

/** The longest wait that a failure asks for, and whether each of its errors asks for one. */
export function holdOf<T>({ kind, batch, errors }: Failure<T>, retry: RetrySettings): Hold {
  const all = kind === 'partial' ? [...errors!.values()] : [batch.error];
  const holds = all.filter(asksToWait);
  if (holds.length === 0) return undefined;
  const ms = holds.reduce((most, { retryAfterMs }) => Math.max(most, retryAfterMs), 0);
  const isAll = all.every((error) => asksToWait(error) || kindOf(error, retry) === 'hopeless');
  return { ms: Math.max(ms, retry.initialDelayMs), isAll };
}

type Hold = { readonly ms: number; readonly isAll: boolean } | undefined;

function asksToWait(error: unknown): error is RetryAfterError {
  try {
    return error instanceof RetryAfterError;
  } catch {
    return false;
  }
}

/**
 * The failures of a `PartialBatchError`. Undefined for any other or an invalid error. `placesOf`
 * gives the first place of each item in the array as the processor left it.
 */
export function partialFailures(
  error: unknown,
  size: number,
  placesOf: () => readonly number[] | undefined,
): Map<number, unknown> | undefined {
  try {
    if (!(error instanceof PartialBatchError)) return undefined;
    const places = placesOf();
    const errors = new Map<number, unknown>();
    for (const { index, error: itemError } of error.failures) {
      if (!(Number.isInteger(index) && index >= 0 && index < size)) return undefined;
      errors.set(places?.[index] ?? index, itemError);
    }
    return errors;
  } catch {
    return undefined;
  }
}

/** The rows that a sink of ours has marked, if they are some of these items, each once, and not all. */
export function namedRows(
  error: unknown,
  items: readonly unknown[],
): Map<number, unknown> | undefined {
  const marked = badRowsOf(error);
  if (marked === undefined || marked.size === 0 || marked.size >= items.length) return undefined;
  const indexes = [...items.keys()].filter((index) => marked.has(items[index]));
  const isExact = new Set(indexes.map((index) => items[index])).size === marked.size;
  if (!isExact || indexes.length !== marked.size) return undefined;
  return new Map(indexes.map((index) => [index, marked.get(items[index])]));
}

// A Map takes -0 for 0, which `Object.is` does not.
const MINUS_ZERO = Symbol('-0');

/** Where each item of `now` was in `before`, or undefined unless it is a reordering of them. */
export function formerPlaces<T>(before: readonly T[], now: readonly T[]): number[] | undefined {
  if (now.length !== before.length) return undefined;
  let same = 0;
  while (same < now.length && Object.is(before[same], now[same])) same++;
  if (same === now.length) return undefined;
  const keyOf = (item: T | undefined): unknown => (Object.is(item, -0) ? MINUS_ZERO : item);
  // Last place first, so that equal items are paired in order.
  const places = new Map<unknown, number[]>();
  for (let index = before.length - 1; index >= 0; index--) {
    const key = keyOf(before[index]);
    if (places.get(key)?.push(index) === undefined) places.set(key, [index]);
  }
  const former = Array.from(now, (item) => places.get(keyOf(item))?.pop() ?? -1);
  return former.includes(-1) ? undefined : former;
}
