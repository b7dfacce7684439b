// What Redis holds for a buffer: its keys, its jobs and its parked batches. See docs/formats.md.
import { randomUUID } from 'node:crypto';
import type { Trigger } from '../core/model/batch-context.js';
import { derivedId, type Order } from '../core/model/batch.js';
import type { DeadLetter, DeadLetterReason } from '../core/model/dead-letter.js';
import { restoreError, type StoredError, storeError } from '../core/model/errors/error-copy.js';
import { letterId, parkingName } from '../core/model/letter-id.js';
import type { LetterView } from '../core/model/letter-view.js';
import { type Codec, decodeItem } from '../core/model/ports/codec.js';
import type { Part } from '../core/model/ports/transport.js';

/**
 * Where one buffer lives in Redis. Every key holds the buffer's name as its hash tag, so that on a
 * cluster they share a slot, and a script may touch them all.
 */
export class BufferKeys {
  /** The kind and partition count that all instances must agree on. */
  readonly layout: string;
  /** A list of parked batches, oldest first. */
  readonly parked: string;
  /** How many letters those hold. */
  readonly parkedCount: string;
  /** A hash of the Map keys whose parked value is still their newest. */
  readonly parkedKeys: string;
  /** The parked batches that are redriven unasked, sorted by lane and age. */
  readonly inOrder: string;
  /** Those that a later batch has overtaken, by when they are due. */
  readonly overtaken: string;
  /** Which lane had the last turn to try one, and when. */
  readonly turn: string;
  /** A partition's number after this gives BullMQ's own prefix for the keys of its queue. */
  readonly queues: string;
  private readonly tag: string;

  constructor(
    readonly prefix: string,
    buffer: string,
  ) {
    this.tag = `{${escapeName(buffer)}}`;
    const base = `${prefix}:${this.tag}`;
    this.layout = `${base}:layout`;
    this.parked = `${base}:parked`;
    this.parkedCount = `${base}:parked-count`;
    this.parkedKeys = `${base}:parked-keys`;
    this.inOrder = `${base}:retry`;
    this.overtaken = `${base}:retry-overtaken`;
    this.turn = `${base}:retry-turn`;
    this.queues = `${base}-`;
  }

  queueName(partition: number): string {
    return `${this.tag}-${partition}`;
  }
}

/** BullMQ forbids ':', braces would end the tag, and Redis allows no space in a client's name. */
function escapeName(name: string): string {
  return name.replace(/[^\w.-]/g, (unit) => `%${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** A field that an earlier release may ignore needs no new version. */
const FORMAT_VERSION = 1;
/** The `progress` of a job that holds nothing to deliver, as when its letters are parked. */
export const DONE_PROGRESS = 100;
/** The field of a job that says how many of its first starts made no call. */
export const UNTRIED_FIELD = 'untried';
/** The name of a job that has no batch, and lets its worker try parked ones. */
export const TURN_JOB_NAME = 'retry';

const LENGTH_BYTES = 4;
const JOB_OVERHEAD_BYTES = 1024;

/** A batch as a job holds it, with each item still encoded. */
export interface PackedBatch {
  readonly id: string;
  readonly partOf?: readonly string[];
  readonly trigger: Trigger;
  readonly bytes: number;
  readonly items: readonly Uint8Array[];
  /** For a redrive, the id under which its letters were parked. */
  readonly parkedAs?: string;
  readonly group?: string | number;
  /** Set under `auto` where not all of the partition keeps order. */
  readonly order?: Order;
  /** Set by a Map that has `merge`. */
  readonly merges?: true;
  /** For such a Map's redrive, what its letters were, since some may be parked again untried. */
  readonly failures?: Failures;
}

/** The `data` of a job. */
interface JobData extends Omit<PackedBatch, 'items'> {
  readonly v: number;
  /** Base64 of the items, each after its length as four bytes, big-endian. */
  readonly items: string;
}

/** Says what is wrong with a job, in words that quote none of it. */
export class FormatFault extends Error {}

export function toJobData(batch: PackedBatch): JobData {
  const { id, partOf, trigger, bytes, parkedAs, group, order, merges } = batch;
  const items = joinItems(batch.items);
  return { v: FORMAT_VERSION, id, partOf, trigger, bytes, parkedAs, group, order, merges, items };
}

export function fromJobData(data: unknown): PackedBatch {
  const fields = Object(data) as Record<string, unknown>;
  const { v, id, partOf, trigger, bytes, items, parkedAs, group, merges, failures } = fields;
  if (typeof v === 'number' && v > FORMAT_VERSION) {
    throw new FormatFault(`its format is version ${v}, and this release reads ${FORMAT_VERSION}`);
  }
  const isBatch =
    v === FORMAT_VERSION &&
    typeof id === 'string' &&
    typeof trigger === 'string' &&
    typeof bytes === 'number' &&
    typeof items === 'string' &&
    (parkedAs === undefined || typeof parkedAs === 'string') &&
    (group === undefined || typeof group === 'string' || typeof group === 'number');
  if (!isBatch) throw new FormatFault('it is not a batch');
  return {
    id,
    partOf: Array.isArray(partOf) ? partOf.map(String) : undefined,
    trigger: trigger as Trigger,
    bytes,
    parkedAs,
    group,
    order: fields.order === 'none' || fields.order === 'byKey' ? fields.order : undefined,
    merges: merges === true || undefined,
    failures: areFailures(failures) ? failures : undefined,
    items: splitItems(items),
  };
}

/** About how much of Redis's memory a job of these items takes. */
export function jobBytesOf(items: readonly Uint8Array[]): number {
  return JOB_OVERHEAD_BYTES + Math.ceil((joinedSize(items) * 4) / 3);
}

function joinedSize(items: readonly Uint8Array[]): number {
  let size = 0;
  for (const item of items) size += LENGTH_BYTES + item.length;
  return size;
}

function joinItems(items: readonly Uint8Array[]): string {
  const body = Buffer.allocUnsafe(joinedSize(items));
  let offset = 0;
  for (const item of items) {
    offset = body.writeUInt32BE(item.length, offset);
    body.set(item, offset);
    offset += item.length;
  }
  return body.toString('base64');
}

function splitItems(text: string): Uint8Array[] {
  const body = Buffer.from(text, 'base64');
  const items: Uint8Array[] = [];
  let offset = 0;
  do {
    const start = offset + LENGTH_BYTES;
    offset = start > body.length ? start : start + body.readUInt32BE(offset);
    if (offset > body.length) throw new FormatFault('its items are cut short');
    items.push(body.subarray(start, offset));
  } while (offset < body.length);
  return items;
}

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
  /** For what is left of an earlier record: that one's `id`, and each letter's index in it. */
  readonly from?: readonly [id: string, indexes: readonly number[]];
}

function originOf(parked: ParkedBatch): NonNullable<ParkedBatch['from']> {
  return parked.from ?? [parked.id, [...parked.letters.keys()]];
}

export function letterIdsOf(parked: ParkedBatch): string[] {
  const [origin, indexes] = originOf(parked);
  const name = parkingName('t', parked.at ?? 0, origin);
  return indexes.map((index) => letterId(name, index));
}

/** Makes `part`, which has the letters of `whole` at these places, keep their ids. */
export function withIdsOf(
  whole: ParkedBatch,
  places: readonly number[],
  part: ParkedBatch,
): ParkedBatch {
  const [origin, indexes] = originOf(whole);
  const { errors, letters, ...head } = part;
  // A script looks for `letters` at the very end.
  return { ...head, from: [origin, places.map((place) => indexes[place]!)], errors, letters };
}

/** The letters at these places, as a batch that names the whole. Throws for an undecodable job. */
export function selectLetters(whole: ParkedBatch, places: readonly number[]): ParkedBatch {
  const packed = fromJobData(whole.job);
  const partOf = [...(packed.partOf ?? []), packed.id];
  const part = { id: derivedId(packed.id, places.join()), partOf, indexes: places };
  const failures = pickFailures(whole, places);
  return withIdsOf(whole, places, parkPart(whole.partition, packed, part, failures, !!whole.retry));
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

/** When a record was parked, in microseconds, or 0 if it does not say. */
export function timeOf(record: string): number {
  return Number(/^{"at":(\d{1,16}),/.exec(record)?.[1] ?? 0);
}

/** Undefined for a record that is damaged, or that a newer release wrote. */
export function parseParked(text: string): ParkedBatch | undefined {
  try {
    const parked = JSON.parse(text) as ParkedBatch;
    const isValid =
      parked.v === FORMAT_VERSION &&
      typeof parked.id === 'string' &&
      Number.isInteger(parked.partition) &&
      areFailures(parked) &&
      (parked.from === undefined ||
        (typeof parked.from[0] === 'string' && parked.from[1].length === parked.letters.length));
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
  const ids = letterIdsOf(parked);
  return parked.letters.map(([error, attempts, reason, batchId = sharedId], index) => ({
    id: ids[index],
    ...(parked.at !== undefined && { at: Math.floor(parked.at / 1000) }),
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

function areFailures(value: unknown): value is Failures {
  const { errors, letters } = Object(value) as Record<string, unknown>;
  return Array.isArray(errors) && Array.isArray(letters) && letters.every(Array.isArray);
}
