import { check } from '../model/check.js';
import { keyAt } from '../model/kinds.js';
import { GROUPS } from './groups.js';

/** A Counter's write adds a bit of its own, so that a total names the writes that are in it. */
const BITS = 50;

/** Every write of a schedule, and what has been seen of it from outside the buffer. */
export class Book {
  writes = [];
  reached = new Set();
  /** Counts the starts, since a crash may undo what was announced. */
  life = 0;
  #byKey = new Map();

  constructor(options) {
    const { type, merge, attempts, autoRedrive } = options;
    this.options = options;
    /** Whether a key's later write stands for its earlier ones. */
    this.replaces = type === 'map' && !merge;
    this.heals = autoRedrive ?? attempts === undefined;
  }

  saw(state) {
    this.reached.add(state);
  }

  /** A write that is about to be made, unless its key has run out of bits. */
  add({ key: drawn, isBad }) {
    const { type, keys, badItems, groups } = this.options;
    const key = keyAt(drawn % keys);
    const name = JSON.stringify(key);
    const ofKey = this.#byKey.get(name) ?? this.#byKey.set(name, []).get(name);
    if (ofKey.length === BITS) return undefined;
    const id = this.writes.length + 1;
    const value = type === 'counter' ? 2 ** ofKey.length : { id, key, bytes: 1 + (id % 5) };
    const write = { id, key, ofKey, value, isBad: Boolean(isBad && badItems), life: this.life };
    if (groups) write.group = GROUPS[(drawn % keys) % groups];
    this.writes.push(write);
    ofKey.push(write);
    return write;
  }

  groupOf(key) {
    return this.#byKey.get(JSON.stringify(key))[0].group;
  }

  lastWriteOf(key) {
    return this.#byKey.get(JSON.stringify(key))?.at(-1);
  }

  /** The writes that an item is made of, oldest first. */
  writesOf(item) {
    const { type } = this.options;
    if (type === 'queue') return [this.writes[item.id - 1]];
    if (type === 'map') return `${item.value.id}`.split('+').map((id) => this.writes[id - 1]);
    const writes = this.#byKey
      .get(JSON.stringify(item.key))
      .filter(({ value }) => Math.floor(item.count / value) % 2 === 1);
    const total = writes.reduce((sum, { value }) => sum + value, 0);
    check(total === item.count, 'exactly once', 'a total holds more than was written');
    return writes;
  }

  writesOfLetters(letters) {
    return letters.flatMap(({ item }) => this.writesOf(item));
  }

  /** The user has been told that these will not arrive. */
  announce(writes) {
    for (const write of writes) write.announcedIn = this.life;
  }

  /** The sink commits a write, under a batch id that it has not seen. */
  store(write) {
    const { id, ofKey } = write;
    check(!write.isRefused, 'exactly once', `#${id} was refused, and arrived`);
    // A Map's batch may shrink and get a new id, since to write a value twice does no harm.
    const mayRepeat = this.options.type === 'map';
    check(mayRepeat || !write.isStored, 'exactly once', `#${id} was stored twice`);
    const newer = this.replaces && ofKey.find((other) => other.isStored && other.id > id);
    check(!newer, 'order', `#${id} overwrote the later #${newer?.id}`);
    write.isStored = true;
  }

  isSuperseded({ id, ofKey }) {
    return this.options.type === 'map' && ofKey.some((other) => other.id > id && !other.isRefused);
  }

  /** Whether the buffer must still hold this write, and not as a letter. */
  isPending(write) {
    const isGone = write.isStored || write.wasParked || write.announcedIn !== undefined;
    return write.isOwed && !isGone && !this.isSuperseded(write);
  }

  /** What the buffer has taken, and is neither stored, announced as lost, nor among `letters`. */
  missing(letters) {
    const parked = new Set(this.writesOfLetters(letters));
    return this.writes.filter(
      (write) =>
        write.isOwed &&
        !write.isStored &&
        write.announcedIn === undefined &&
        !parked.has(write) &&
        !(this.replaces && this.isSuperseded(write)),
    );
  }

  /** The letters that should have been delivered with no person's help. */
  overdue(letters) {
    const { isolate } = this.options;
    const isBad = (letter) => this.writesOf(letter.item).some((write) => write.isBad);
    const spoilt = new Set(letters.filter(isBad).map(({ batchId }) => batchId));
    return letters.filter((letter) => {
      const writes = this.writesOf(letter.item);
      if (isBad(letter) || letter.reason === 'shutdown') return false;
      if (letter.reason === 'nonRetryable') return !writes.some((write) => write.wasRejected);
      const needsPerson = writes.some((write) => write.needsPerson || this.isSuperseded(write));
      return this.heals && !needsPerson && (isolate || !spoilt.has(letter.batchId));
    });
  }
}

export const idsOf = (writes) => writes.map(({ id }) => `#${id}`).join(' ');
