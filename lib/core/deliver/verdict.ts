import type { Batch } from '../model/batch.js';
import { isDataError, isMissingReference } from '../model/errors/evidence.js';
import { NonRetryableError, PartialBatchError } from '../model/errors/processor-errors.js';
import { RetryAfterError } from '../model/errors/http-errors.js';
import type { RetrySettings } from '../options/settings.js';

/**
 * What an error calls for. `'early'` is an item that refers to a row which may yet arrive: it is
 * retried, and then isolated. `'hold'` is a sink that says when to come back.
 */
export type Verdict = 'retry' | 'hopeless' | 'early' | 'hold';

/** A batch that failed in part, by what becomes of its items. An empty part is absent. */
export interface Parts<T> {
  readonly processed?: Batch<T>;
  readonly retryable?: Batch<T>;
  readonly hopeless?: Batch<T>;
}

export function judge(error: unknown, { isRetryable, isolate }: RetrySettings): Verdict {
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

/** The longest wait that these errors ask for, and whether each of them asks for one. */
export function holdOf(errors: readonly unknown[]): { ms: number; isAll: boolean } | undefined {
  const holds = errors.filter(asksToWait);
  if (holds.length === 0) return undefined;
  const ms = holds.reduce((most, { retryAfterMs }) => Math.max(most, retryAfterMs), 0);
  return { ms, isAll: holds.length === errors.length };
}

function asksToWait(error: unknown): error is RetryAfterError {
  try {
    return error instanceof RetryAfterError;
  } catch {
    return false;
  }
}

/**
 * Divides a batch as its `PartialBatchError` says. Undefined for any other or an invalid error.
 * `placesOf` gives the first place of each item in the array as the processor left it.
 */
export function divide<T>(
  batch: Batch<T>,
  retry: RetrySettings,
  placesOf: () => readonly number[] | undefined,
): Parts<T> | undefined {
  const errors = readFailures(batch.error, batch.list.size, placesOf);
  if (errors === undefined) return undefined;
  const indexes: Record<keyof Parts<T>, number[]> = { processed: [], retryable: [], hopeless: [] };
  for (const index of batch.list.members.keys()) {
    if (!errors.has(index)) indexes.processed.push(index);
    else if (judge(errors.get(index), retry) === 'hopeless') indexes.hopeless.push(index);
    else indexes.retryable.push(index);
  }
  const partOf = (members: number[]): Batch<T> | undefined => {
    if (members.length === 0) return undefined;
    const part = batch.select(members);
    part.attempts = batch.attempts;
    part.failures = batch.failures;
    part.error = batch.error;
    part.itemErrors = members.map((index) => errors.get(index));
    return part;
  };
  return {
    processed: partOf(indexes.processed),
    retryable: partOf(indexes.retryable),
    hopeless: partOf(indexes.hopeless),
  };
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

function readFailures(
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
