import { randomUUID } from 'node:crypto';
import type { DeadLetter, DeadLetterReason } from '../../core/model/dead-letter.js';
import type { Codec } from '../../core/model/ports/codec.js';
import { FORMAT_VERSION, fromJobData, type PackedBatch, toJobData } from '../jobs/job-format.js';
import { restoreError, type StoredError, storeError } from './stored-error.js';

/** A dead letter, and the place of its item in the batch. */
export type IndexedLetter = DeadLetter<unknown> & { readonly index: number };

/** The letters that one job left, as Redis keeps them. */
export interface ParkedBatch {
  readonly v: number;
  readonly id: string;
  readonly partition: number;
  /** The data of the job that a redrive adds. */
  readonly job: unknown;
  readonly errors: readonly StoredError[];
  /** One for each item of `job`; or one alone, for a job that could not be decoded. */
  readonly letters: readonly (readonly [error: number, attempts: number, why: DeadLetterReason])[];
}

export function parkLetters(
  partition: number,
  batch: PackedBatch,
  failed: readonly IndexedLetter[],
): ParkedBatch {
  const id = randomUUID();
  const isWhole = failed.length === batch.items.length;
  const job = toJobData({
    // A sink may have taken a batch whose call then timed out, and knows it only by its id.
    id: isWhole ? batch.id : id,
    trigger: 'redrive',
    bytes: isWhole ? batch.bytes : 0,
    items: failed.map(({ index }) => batch.items[index] as Uint8Array),
    parkedAs: id,
  });
  return { v: FORMAT_VERSION, id, partition, job, ...storeLetters(failed) };
}

export function parkUndecodable(letter: DeadLetter<unknown>): ParkedBatch {
  const { partition, item: job } = letter;
  return { v: FORMAT_VERSION, id: randomUUID(), partition, job, ...storeLetters([letter]) };
}

function storeLetters(
  failed: readonly DeadLetter<unknown>[],
): Pick<ParkedBatch, 'errors' | 'letters'> {
  // The letters of a batch mostly share one error.
  const places = new Map<unknown, number>();
  const letters = failed.map(({ error, attempts, reason }) => {
    if (!places.has(error)) places.set(error, places.size);
    return [places.get(error) as number, attempts, reason] as const;
  });
  return { errors: [...places.keys()].map(storeError), letters };
}

/** Undefined for a record that is damaged, or that a newer release wrote. */
export function parseParked(text: string): ParkedBatch | undefined {
  try {
    const parked = JSON.parse(text) as ParkedBatch;
    const isValid =
      parked.v === FORMAT_VERSION &&
      typeof parked.id === 'string' &&
      Number.isInteger(parked.partition) &&
      Array.isArray(parked.errors) &&
      parked.letters.every(Array.isArray);
    return isValid ? parked : undefined;
  } catch {
    return undefined;
  }
}

export function isUndecodable({ letters }: ParkedBatch): boolean {
  return letters[0]?.[2] === 'undecodable';
}

/** The decoded items, or undefined if this instance cannot read them. */
export function itemsOf(parked: ParkedBatch, codec: Codec): unknown[] | undefined {
  if (isUndecodable(parked)) return undefined;
  try {
    return fromJobData(parked.job).items.map((item) => codec.decode(item));
  } catch {
    return undefined;
  }
}

export function lettersOf(parked: ParkedBatch, codec: Codec): DeadLetter<unknown>[] {
  const items = itemsOf(parked, codec);
  const errors = parked.errors.map(restoreError);
  return parked.letters.map(([error, attempts, reason], index) => ({
    item: items === undefined ? parked.job : items[index],
    error: errors[error],
    attempts,
    partition: parked.partition,
    reason: items === undefined ? 'undecodable' : reason,
  }));
}
