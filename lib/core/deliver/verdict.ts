import { NonRetryableError, PartialBatchError } from '../model/errors/processor-errors.js';
import type { RetrySettings } from '../options/settings.js';
import type { Batch } from '../model/batch.js';

/** A batch that failed in part, by what becomes of its items. An empty part is absent. */
export interface Parts<T> {
  readonly processed?: Batch<T>;
  readonly retryable?: Batch<T>;
  readonly hopeless?: Batch<T>;
}

export function isRetryable(error: unknown, { isRetryable: ask }: RetrySettings): boolean {
  try {
    if (error instanceof NonRetryableError) return false;
    return ask === undefined || Boolean(ask(error));
  } catch {
    // When the user's rule breaks on an odd error, trying again is what loses nothing.
    return true;
  }
}

/** Divides a batch as its `PartialBatchError` says. Undefined for any other or an invalid error. */
export function divide<T>(batch: Batch<T>, retry: RetrySettings): Parts<T> | undefined {
  const errors = readFailures(batch.error, batch.list.size);
  if (errors === undefined) return undefined;
  const indexes: Record<keyof Parts<T>, number[]> = { processed: [], retryable: [], hopeless: [] };
  for (const index of batch.list.members.keys()) {
    if (!errors.has(index)) indexes.processed.push(index);
    else indexes[isRetryable(errors.get(index), retry) ? 'retryable' : 'hopeless'].push(index);
  }
  const partOf = (members: number[]): Batch<T> | undefined => {
    if (members.length === 0) return undefined;
    const part = batch.select(members);
    part.attempts = batch.attempts;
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

function readFailures(error: unknown, size: number): Map<number, unknown> | undefined {
  try {
    if (!(error instanceof PartialBatchError)) return undefined;
    const errors = new Map<number, unknown>();
    for (const { index, error: itemError } of error.failures) {
      if (!(Number.isInteger(index) && index >= 0 && index < size)) return undefined;
      errors.set(index, itemError);
    }
    return errors;
  } catch {
    return undefined;
  }
}
