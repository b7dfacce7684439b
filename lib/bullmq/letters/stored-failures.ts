import type { DeadLetter, DeadLetterReason } from '../../core/model/dead-letter.js';
import { type StoredError, storeError } from '../../core/model/errors/error-copy.js';

/** `batchId` is there only where letters of several batches are parked together. */
type StoredLetter = readonly [
  error: number,
  attempts: number,
  reason: DeadLetterReason,
  batchId?: string,
];

/** Why some items are dead letters. */
export interface Failures {
  readonly errors: readonly StoredError[];
  /** One for each item; or one alone, for a job that could not be decoded. */
  readonly letters: readonly StoredLetter[];
}

export function storeFailures(failed: readonly DeadLetter<unknown>[]): Failures {
  const areMixed = failed.some(({ batchId }) => batchId !== failed[0]?.batchId);
  // The letters of a batch mostly share one error.
  const places = new Map<unknown, number>();
  const letters = failed.map(({ error, attempts, reason, batchId }): StoredLetter => {
    if (!places.has(error)) places.set(error, places.size);
    const letter = [places.get(error) as number, attempts, reason] as const;
    return areMixed && batchId !== undefined ? [...letter, batchId] : letter;
  });
  return { errors: [...places.keys()].map((error) => storeError(error, 'full')), letters };
}

/** The failures of the items at these indexes. */
export function pickFailures(all: Failures, indexes: readonly number[]): Failures {
  const errors: StoredError[] = [];
  const places = new Map<number, number>();
  const letters = indexes.map((index): StoredLetter => {
    const [error, ...rest] = all.letters[index] as StoredLetter;
    if (!places.has(error)) places.set(error, errors.push(all.errors[error] as StoredError) - 1);
    return [places.get(error) as number, ...rest];
  });
  return { errors, letters };
}

export function areFailures(value: unknown): value is Failures {
  const { errors, letters } = Object(value) as Record<string, unknown>;
  return Array.isArray(errors) && Array.isArray(letters) && letters.every(Array.isArray);
}
