import { isMap, isProxy, isSet } from 'node:util/types';

/** What a reference and the header of what it points to take, roughly. */
const SLOT_BYTES = 16;
/** Of a longer collection only this many members are looked at, and stand for the rest. */
const MAX_MEMBERS = 32;
/** More, so that a row's one long text is not missed among its short fields. */
const MAX_FIELDS = 256;
const MAX_OBJECTS = 500;
const MAX_DEPTH = 12;

/**
 * Guesses how much heap a value keeps alive, in bounded time and without running its getters. The
 * objects in `seen` count for nothing, so that what several values share counts once. Binary data
 * lies outside the heap.
 */
export function weigh(value: unknown, seen = new Set<object>(), countsBinary = false): number {
  const most = seen.size + MAX_OBJECTS;
  const visit = (each: unknown, depth: number): number => {
    if (typeof each === 'string') return SLOT_BYTES + each.length;
    if (typeof each !== 'object' || each === null || seen.has(each)) return SLOT_BYTES;
    if (countsBinary && ArrayBuffer.isView(each)) return SLOT_BYTES + each.byteLength;
    if (isProxy(each) || ArrayBuffer.isView(each) || depth > MAX_DEPTH) return SLOT_BYTES;
    seen.add(each);
    const { count, members } = membersOf(each);
    let bytes = 0;
    let visited = 0;
    for (const member of members) {
      bytes += visit(member, depth + 1);
      if (++visited === MAX_FIELDS || seen.size >= most) break;
    }
    return 2 * SLOT_BYTES + (visited === 0 ? 0 : (bytes * count) / visited);
  };
  return visit(value, 0);
}

function membersOf(object: object): { count: number; members: Iterable<unknown> } {
  if (isMap(object) || isSet(object)) return { count: object.size, members: object };
  const keys = Array.isArray(object) ? undefined : Object.keys(object);
  const count = (keys ?? (object as unknown[])).length;
  const taken = Math.min(count, keys === undefined ? MAX_MEMBERS : MAX_FIELDS);
  const members = Array.from({ length: taken }, (_, n): unknown => {
    const index = Math.floor((n * count) / taken);
    return Object.getOwnPropertyDescriptor(object, keys?.[index] ?? index)?.value;
  });
  return { count, members };
}

/** What the engine and a journal add to each item. */
export const RECORD_BYTES = 320;
/** Text may take two bytes a character, and the next items may be heavier than the last. */
const LEAST_PER_BYTE = 2;
const FIRST_PER_BYTE = 16;
const WEIGH_EVERY = 128;
/** A sample counts half as much after about twenty more. */
const DECAY = 0.965;

/** Learns how much heap an encoded item takes once it is held, by weighing one now and then. */
export class HeapScale {
  /** For each byte of payload. */
  perByte = FIRST_PER_BYTE;
  private notes = 0;
  private readonly sampled = { weight: 0, bytes: 0 };
  /** The mean payload of about the last thousand. */
  private payloadBytes = 0;

  /** For each record. */
  get recordWeight(): number {
    const { weight, bytes } = this.sampled;
    return RECORD_BYTES + (bytes > 0 ? this.payloadBytes * Math.max(1, weight / bytes) : 0);
  }

  note(item: unknown, payloadBytes: number): void {
    const { sampled } = this;
    this.payloadBytes += (payloadBytes - this.payloadBytes) / Math.min(1000, this.notes + 1);
    if (this.notes++ % WEIGH_EVERY !== 0) return;
    sampled.weight = sampled.weight * DECAY + weigh(item);
    sampled.bytes = sampled.bytes * DECAY + payloadBytes;
    this.perByte = Math.max(LEAST_PER_BYTE, this.recordWeight / Math.max(1, this.payloadBytes));
  }
}
