import { contentHash } from '../model/content-hash.js';
import { hashOf } from './key-index.js';

const FREE = 0;
const LOADED = -1;

/**
 * The route of each key that a journal has yet to hand over, so that a new write of the key lines
 * up behind it. There may be millions, so a key is known by two hashes and takes about 12 bytes.
 */
export class UnreadKeys {
  /** For each key that has several records: how many beyond the first. */
  readonly repeats = new Map<unknown, number>();
  private readonly marks: Uint32Array;
  private readonly routes: Int32Array;

  constructor(records: number) {
    const slots = Math.ceil(records * 1.4) + 1;
    this.marks = new Uint32Array(slots);
    this.routes = new Int32Array(slots);
  }

  routeOf(id: unknown): number | undefined {
    const slot = this.slotOf(id, markOf(id));
    return this.marks[slot] === FREE || this.routes[slot] === LOADED
      ? undefined
      : this.routes[slot];
  }

  /** Notes one more record of a key, and returns the route of the key's first. */
  add(id: unknown, route: number): number {
    const mark = markOf(id);
    const slot = this.slotOf(id, mark);
    if (this.marks[slot] === FREE) {
      this.marks[slot] = mark;
      this.routes[slot] = route;
    } else {
      this.repeats.set(id, (this.repeats.get(id) ?? 0) + 1);
    }
    return this.routes[slot]!;
  }

  /** One of the key's records is no longer unread. */
  remove(id: unknown): void {
    const repeats = this.repeats.get(id) ?? 0;
    if (repeats > 0) this.repeats.set(id, repeats - 1);
    else this.routes[this.slotOf(id, markOf(id))] = LOADED;
  }

  private slotOf(id: unknown, mark: number): number {
    const { marks } = this;
    let slot = hashOf(id) % marks.length;
    while (marks[slot] !== FREE && marks[slot] !== mark) slot = (slot + 1) % marks.length;
    return slot;
  }
}

function markOf(id: unknown): number {
  return contentHash(id) + 1;
}
