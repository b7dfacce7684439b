import { randomUUID } from 'node:crypto';
import type { DeadLetter } from '../../core/model/dead-letter.js';
import type { LetterView } from '../../core/model/letter-view.js';
import { type Codec, decodeItem } from '../../core/model/ports/codec.js';
import type { Part } from '../../core/model/ports/transport.js';
import { FORMAT_VERSION, fromJobData, type PackedBatch, toJobData } from '../jobs/job-format.js';
import { restoreError } from '../../core/model/errors/error-copy.js';
import { areFailures, type Failures, storeFailures } from './stored-failures.js';

/** Letters that failed together, as Redis keeps them. */
export interface ParkedBatch extends Failures {
  /** When it was parked, in microseconds. Redis adds it, and the first release did not. */
  readonly at?: number;
  /** Whether it may be redriven unasked. */
  readonly retry?: true;
  readonly v: number;
  /** New at each parking: it is the id of a redrive's job, and a used one would meet its receipt. */
  readonly id: string;
  readonly partition: number;
  /** The data of the job that a redrive adds, which holds the batch's own id. */
  readonly job: unknown;
}

/** `failures` has a letter for each item of `part`. */
export function parkPart(
  partition: number,
  batch: PackedBatch,
  part: Part,
  failures: Failures,
  mayRetry: boolean,
): ParkedBatch {
  const id = randomUUID();
  const job = toJobData({
    ...batch,
    // A sink may have taken a batch whose call then timed out, and knows it only by its id.
    id: part.id,
    partOf: part.partOf,
    trigger: 'redrive',
    bytes: part.indexes.length === batch.items.length ? batch.bytes : 0,
    items: part.indexes.map((index) => batch.items[index] as Uint8Array),
    parkedAs: id,
  });
  // The scripts look for `retry` at the very start.
  return { ...(mayRetry && { retry: true }), v: FORMAT_VERSION, id, partition, job, ...failures };
}

export function parkUndecodable(letter: DeadLetter<unknown>): ParkedBatch {
  const { partition, item: job } = letter;
  return { v: FORMAT_VERSION, id: randomUUID(), partition, job, ...storeFailures([letter]) };
}

/** Undefined for a record that is damaged, or that a newer release wrote. */
export function parseParked(text: string): ParkedBatch | undefined {
  try {
    const parked = JSON.parse(text) as ParkedBatch;
    const isValid =
      parked.v === FORMAT_VERSION &&
      typeof parked.id === 'string' &&
      Number.isInteger(parked.partition) &&
      areFailures(parked);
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
    return fromJobData(parked.job).items.map((item) => decodeItem(codec, item));
  } catch {
    return undefined;
  }
}

export function lettersOf(parked: ParkedBatch, codec: Codec): DeadLetter<unknown>[] {
  const items = itemsOf(parked, codec);
  const errors = parked.errors.map((error) => restoreError(error, 'full'));
  const { id, group } = Object(items && parked.job) as Partial<PackedBatch>;
  // The first release gave a part of a batch an id that no call had seen.
  const sharedId = parked.at === undefined ? undefined : id;
  return parked.letters.map(([error, attempts, reason, batchId = sharedId], index) => ({
    item: items === undefined ? parked.job : items[index],
    error: errors[error],
    attempts,
    partition: parked.partition,
    reason: items === undefined ? 'undecodable' : reason,
    ...(batchId !== undefined && { batchId }),
    ...(group !== undefined && { group }),
  }));
}

export function viewsOf(parked: ParkedBatch, codec: Codec): LetterView[] {
  const errors = parked.errors.map((error) => restoreError(error, 'full'));
  const { group } = Object(parked.job) as Partial<PackedBatch>;
  const parkedAt = parked.at && Math.round(parked.at / 1000);
  let items: unknown[] | undefined;
  return parked.letters.map(([error, , reason], index) => ({
    error: errors[error],
    reason,
    group,
    parkedAt,
    readItem: () => {
      items ??= itemsOf(parked, codec);
      return items === undefined ? parked.job : items[index];
    },
  }));
}
