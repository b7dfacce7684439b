import { remove, sum } from './check.js';

/** What a manual redrive makes of the parked letters. */
export class Letters {
  constructor(model, writes) {
    Object.assign(this, { model, writes });
  }

  /** Returns how many letters were written again. */
  redrive() {
    const batches = new Map();
    for (const letter of this.model.parked) {
      const name = `${letter.parkedAs.first} ${letter.lane.index}`;
      batches.set(name, [...(batches.get(name) ?? []), letter]);
    }
    return sum([...batches.values()], (letters) =>
      this.#keepsId(letters)
        ? this.#writeWhole(letters)
        : sum(letters, (letter) => this.#writeOne(letter)),
    );
  }

  /** A batch that ran out of attempts may have been committed, unless it can no longer go whole. */
  #keepsId(letters) {
    const { model } = this;
    const { type, batchBytes = Infinity, capacityBytes = Infinity } = model.options;
    const { reason, size } = letters[0].parkedAs;
    const sizes = letters.map((letter) => model.measure(letter));
    return (
      reason === 'exhausted' &&
      letters.length === size &&
      size <= model.batchSize &&
      sum(sizes, Number) <= batchBytes &&
      Math.max(...sizes) <= capacityBytes &&
      !letters.some(({ isOutdated, key }) => isOutdated || (type === 'map' && model.latest(key)))
    );
  }

  #writeWhole(letters) {
    const { model } = this;
    const [{ lane }] = letters;
    const entries = letters.map((letter) => this.#putBack(letter));
    if (lane.waiting.length > 0) model.take(lane);
    if (lane.taken.length === 0) model.resetLimits(lane);
    lane.taken.push(...entries);
    for (const entry of entries) model.outdateLetters(entry);
    model.saw('redrive under the same id');
    return entries.length;
  }

  #putBack(letter) {
    const { model } = this;
    const { key, order, value, version, updates, isPut, lane, batchId } = letter;
    const serial = ++model.history.serial;
    // A total that waits stays its key's newest entry.
    const waiting = model.waiting(key);
    const rank = waiting && waiting.serial - 1 / serial;
    const { home } = model.latest(key, waiting) ?? letter;
    remove(model.parked, letter);
    model.counts.written++;
    return {
      ...{ key, order, value, version, updates, isPut, lane, home, batchId, serial, rank },
      ...{ origin: letter.origin ?? letter.serial, bytes: model.measure(letter), promises: [] },
    };
  }

  #writeOne(letter) {
    const { model, writes } = this;
    const { key, order, value, home } = letter;
    const write = { key, order, value, letter, partition: home.index };
    const plan = writes.plan(write);
    if (letter.isOutdated) model.saw('redrive of an outdated letter');
    if (plan.refusal || (letter.isOutdated && model.options.merge)) return 0;
    remove(model.parked, letter);
    writes.apply(write, plan);
    return plan.state ? 1 : 0;
  }
}
