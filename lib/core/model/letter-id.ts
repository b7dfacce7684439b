// A letter's id is the name of its parking, and its index there:
//
//   m 0hk3j9x2a1c 7fq2zd - 00002
//   │ │           │        └ kept when other letters of the parking go
//   │ │           └ tells instances apart
//   │ └ microseconds since 1970, or 0 if they were not stored
//   └ m: in this process or its journal; t: in a transport
//
// As text, ids sort oldest first. So a page can begin after a letter that has since gone.
import { createHash, randomUUID } from 'node:crypto';
import type { DeadLetter } from './dead-letter.js';

const ID = /^[mt][0-9a-z]{17}-[0-9a-z]{5}$/;
const NAME_LENGTH = 18;

/** Which letters `deadLetters()` lists. */
export interface LetterPage {
  /** May be `Infinity`. */
  readonly limit: number;
  /** An id. */
  readonly after?: string;
}

/** The letters that a call is for. Undefined stands for all. */
export type LetterIds = ReadonlySet<string> | undefined;

/** `origin` is any text that no other parking of that microsecond has. */
export function parkingName(store: 'm' | 't', micros: number, origin: string): string {
  const digest = createHash('sha256').update(origin).digest().readUInt32BE() >>> 1;
  return `${store}${digits(micros, 11)}${digits(digest, 6)}`;
}

export function letterId(parking: string, index: number): string {
  return `${parking}-${digits(index, 5)}`;
}

export function isLetterId(value: unknown): value is string {
  return typeof value === 'string' && ID.test(value);
}

/** The name of the parking of an id. */
export function parkingOf(id: string): string {
  return id.slice(0, NAME_LENGTH);
}

/** The time in an id, or in a parking's name. */
export function microsOf(id: string): number {
  return parseInt(id.slice(1, 12), 36);
}

export function byId(a: DeadLetter<unknown>, b: DeadLetter<unknown>): number {
  return a.id! < b.id! ? -1 : 1;
}

function digits(value: number, length: number): string {
  return value.toString(36).padStart(length, '0');
}

/** Names the parkings of one buffer in this process, each later than the last. */
export class ParkingNames {
  private last = 0;
  private origin: string | undefined = undefined;

  next(): string {
    this.last = Math.max(Date.now() * 1000, this.last + 1);
    this.origin ??= parkingName('m', 0, randomUUID()).slice(12);
    return `m${digits(this.last, 11)}${this.origin}`;
  }

  /** An earlier process has given this name, by a calendar that may have been ahead. */
  follow(name: string): void {
    this.last = Math.max(this.last, microsOf(name));
  }
}
