import { randomInt } from 'node:crypto';
import { mix } from '../model/content-hash.js';

/** What the index keeps in each member. */
export interface Indexed<M> {
  readonly id: unknown;
  readonly hash: number;
  /** The next member of the same bucket. */
  next: M | undefined;
}

const MIN_BUCKETS = 16;
/** How many buckets an empty index may keep, so that the next run need not grow them again. */
const IDLE_BUCKETS = 4096;

// Unknown to whoever picks the keys, unlike the routing hash, so they cannot aim at one bucket.
const SEED = randomInt(2 ** 31);

const float = new Float64Array(1);
const floatUnits = new Uint16Array(float.buffer);

/** The hash under which the index files an id from `keyId`. */
export function hashOf(id: unknown): number {
  let hash = SEED | 0;
  if (typeof id === 'string') {
    for (let i = 0; i < id.length; i++) hash = mix(hash, id.charCodeAt(i));
  } else if (typeof id !== 'number') {
    return hashOf(String(id));
  } else if ((id | 0) === id) {
    hash = mix(mix(hash, id), 0);
  } else {
    float[0] = id;
    for (let i = 0; i < floatUnits.length; i++) hash = mix(hash, floatUnits[i]!);
  }
  return mix(hash, 0) >>> 2;
}

/**
 * A map from id to member, chained through the members themselves. Each key here is added and soon
 * deleted, at which a `Map` keeps rehashing: it is slower, and stalls as it shrinks.
 */
export class KeyIndex<M extends Indexed<M>> {
  private buckets = new Array<M | undefined>(MIN_BUCKETS).fill(undefined);
  private count = 0;

  get(id: unknown, hash: number): M | undefined {
    let member = this.buckets[hash & (this.buckets.length - 1)];
    while (member !== undefined && (member.hash !== hash || member.id !== id)) member = member.next;
    return member;
  }

  /** Its id must not be in the index. */
  add(member: M): void {
    if (++this.count > this.buckets.length) this.resize(4 * this.buckets.length);
    this.chain(member);
  }

  /** It must be in the index. */
  delete(member: M): void {
    const bucket = member.hash & (this.buckets.length - 1);
    let previous = this.buckets[bucket]!;
    if (previous === member) {
      this.buckets[bucket] = member.next;
    } else {
      while (previous.next !== member) previous = previous.next!;
      previous.next = member.next;
    }
    member.next = undefined;
    if (--this.count === 0 && this.buckets.length > IDLE_BUCKETS) this.resize(IDLE_BUCKETS);
  }

  private chain(member: M): void {
    const bucket = member.hash & (this.buckets.length - 1);
    member.next = this.buckets[bucket];
    this.buckets[bucket] = member;
  }

  private resize(length: number): void {
    const old = this.buckets;
    this.buckets = new Array<M | undefined>(length).fill(undefined);
    if (this.count === 0) return;
    for (let member of old) {
      while (member !== undefined) {
        const { next } = member;
        this.chain(member);
        member = next;
      }
    }
  }
}
