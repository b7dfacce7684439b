import { randomInt } from 'node:crypto';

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
/** Past this length, V8 hashes a string so much faster that its `Map` wins after all. */
const MAX_HASHED_LENGTH = 24;
/** Such ids are spread over this many maps, so that none is large enough to stall as it rehashes. */
const SHARDS = 32;

// Unknown to whoever picks the keys, so that they cannot aim at one bucket.
const SEED = randomInt(2 ** 31);

/** The hash under which the index files an id. A negative one is the complement of a shard. */
export function hashOf(id: unknown): number {
  let hash = SEED | 0;
  if (typeof id === 'string' && id.length <= MAX_HASHED_LENGTH) {
    for (let i = 0; i < id.length; i++) hash = stir(hash ^ id.charCodeAt(i));
  } else if (typeof id === 'number' && (id | 0) === id) {
    hash = stir(stir(hash ^ id));
  } else {
    return ~shardOf(id);
  }
  return stir(hash) >>> 2;
}

function shardOf(id: unknown): number {
  if (typeof id === 'number') return stir(id | 0) & (SHARDS - 1);
  if (typeof id !== 'string') return 0;
  return stir((id.charCodeAt(id.length >> 1) << 8) ^ id.charCodeAt(id.length - 3)) & (SHARDS - 1);
}

function stir(hash: number): number {
  const product = Math.imul(hash, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/**
 * A map from id to member, chained through the members themselves. Each key here is added and soon
 * deleted, at which a `Map` keeps rehashing: it is slower, and stalls as it shrinks.
 */
export class KeyIndex<M extends Indexed<M>> {
  private buckets = new Array<M | undefined>(MIN_BUCKETS).fill(undefined);
  private count = 0;
  private readonly shards = Array.from({ length: SHARDS }, () => new Map<unknown, M>());

  get(id: unknown, hash: number): M | undefined {
    if (hash < 0) return this.shards[~hash]!.get(id);
    let member = this.buckets[hash & (this.buckets.length - 1)];
    while (member !== undefined && (member.hash !== hash || member.id !== id)) member = member.next;
    return member;
  }

  /** Its id must not be in the index. */
  add(member: M): void {
    if (member.hash < 0) return void this.shards[~member.hash]!.set(member.id, member);
    if (++this.count > this.buckets.length) this.resize(4 * this.buckets.length);
    this.chain(member);
  }

  /** It must be in the index. */
  delete(member: M): void {
    if (member.hash < 0) return void this.shards[~member.hash]!.delete(member.id);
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
