import type { Trigger } from '../../core/model/batch-context.js';
import { areFailures, type Failures } from '../letters/stored-failures.js';

/** A field that an earlier release may ignore needs no new version. */
export const FORMAT_VERSION = 1;
/** The `progress` of a job that holds nothing to deliver, as when its letters are parked. */
export const DONE_PROGRESS = 100;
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
  /** Set by a Map that has `merge`. */
  readonly merges?: true;
  /** For such a Map's redrive, what its letters were, since some may be parked again untried. */
  readonly failures?: Failures;
}

/** The `data` of a job. */
export interface JobData extends Omit<PackedBatch, 'items'> {
  readonly v: number;
  /** Base64 of the items, each after its length as four bytes, big-endian. */
  readonly items: string;
}

/** Says what is wrong with a job, in words that quote none of it. */
export class FormatFault extends Error {}

export function toJobData(batch: PackedBatch): JobData {
  const { id, partOf, trigger, bytes, parkedAs, group, merges } = batch;
  const items = joinItems(batch.items);
  return { v: FORMAT_VERSION, id, partOf, trigger, bytes, parkedAs, group, merges, items };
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
