import type { Trigger } from '../../core/model/batch-context.js';

export const FORMAT_VERSION = 1;

const LENGTH_BYTES = 4;
const JOB_OVERHEAD_BYTES = 1024;

/** A batch as a job holds it, with each item still encoded. */
export interface PackedBatch {
  readonly id: string;
  readonly trigger: Trigger;
  readonly bytes: number;
  readonly items: readonly Uint8Array[];
  /** For a redrive, the id under which its letters were parked. */
  readonly parkedAs?: string;
}

/** The `data` of a job. */
export interface JobData extends Omit<PackedBatch, 'items'> {
  readonly v: number;
  /** Base64 of the items, each after its length as four bytes, big-endian. */
  readonly items: string;
}

/** Says what is wrong with a job, in words that quote none of it. */
export class FormatFault extends Error {}

export function toJobData({ id, trigger, bytes, items, parkedAs }: PackedBatch): JobData {
  return { v: FORMAT_VERSION, id, trigger, bytes, parkedAs, items: joinItems(items) };
}

export function fromJobData(data: unknown): PackedBatch {
  const { v, id, trigger, bytes, items, parkedAs } = Object(data) as Record<string, unknown>;
  if (typeof v === 'number' && v > FORMAT_VERSION) {
    throw new FormatFault(`its format is version ${v}, and this release reads ${FORMAT_VERSION}`);
  }
  const isBatch =
    v === FORMAT_VERSION &&
    typeof id === 'string' &&
    typeof trigger === 'string' &&
    typeof bytes === 'number' &&
    typeof items === 'string' &&
    (parkedAs === undefined || typeof parkedAs === 'string');
  if (!isBatch) throw new FormatFault('it is not a batch');
  return { id, trigger: trigger as Trigger, bytes, parkedAs, items: splitItems(items) };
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
