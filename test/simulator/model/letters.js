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

  /** A batch that ran out of attempts may have been committed, so it or its parts name its id. */
  #keepsId(letters) {
    const { model } = this;
    const { type, batchBytes = Infinity, capacityBytes = Infinity } = model.options;
    return (
      letters[0].parkedAs.reason === 'exhausted' &&
      letters.every((letter) => model.measure(letter) <= Math.min(batchBytes, capacityBytes)) &&
      !letters.some(({ isOutdated, key }) => isOutdated || (type === 'map' && model.latest(key)))
    );
  }

  #staysWhole(letters) {
    const { model } = this;
    const { size } = letters[0].parkedAs;
    const bytes = sum(letters, (letter) => model.measure(letter));
    const fits = size <= model.batchSize && bytes <= (model.options.batchBytes ?? Infinity);
    return letters.length === size && fits;
  }

  #writeWhole(letters) {
    const { model } = this;
    const [{ lane }] = letters;
    const staysWhole = this.#staysWhole(letters);
    const entries = letters.map((letter) => this.#putBack(letter));
    if (!staysWhole) for (const entry of entries) entry.batchId = undefined;
    if (lane.waiting.length > 0) model.take(lane);
    if (lane.taken.length === 0) model.resetLimits(lane);
    lane.taken.push(...entries);
    for (const entry of entries) model.outdateLetters(entry);
    model.saw(staysWhole ? 'redrive under the same id' : 'redrive in parts');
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
