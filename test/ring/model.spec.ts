import fc from 'fast-check';
import { setup } from './setup.js';

const weighted = (weight, ...names) => Array(weight).fill(names).flat();
const step = fc.record({
  do: fc.constantFrom(
    ...weighted(4, 'write', 'writeAsync'),
    ...weighted(2, 'open', 'read', 'readBatch'),
    ...weighted(1, 'peek', 'close', 'clear', 'expire'),
  ),
  pick: fc.nat(1000),
  count: fc.nat(5),
});
const scenario = fc.record({
  options: fc.record({
    capacity: fc.constantFrom(1, 2, 4, 8),
    overflow: fc.constantFrom('dropOldest', 'dropNewest', 'block'),
    maxWaiters: fc.nat(3),
  }),
  steps: fc.array(step, { maxLength: 60, size: 'max' }),
});

/** An array that never wraps, beside a real Ring. */
class Model {
  log = [];
  oldest = 0;
  readers = [];
  wasRead = new Set();
  waiters = [];
  outcomes = [];
  counts = { written: 0, consumed: 0, removed: 0, dropped: 0, rejected: 0, reads: 0 };

  constructor(options) {
    const { ring, clock } = setup(options);
    Object.assign(this, { ring, clock }, options);
  }

  get isFull() {
    const hasNoRoom = this.log.length - this.oldest === this.capacity && !this.isOldestPassed;
    return hasNoRoom && this.overflow !== 'dropOldest';
  }

  get isOldestPassed() {
    return this.readers.length > 0 && this.readers.every(({ position }) => position > this.oldest);
  }

  store(event) {
    if (this.isFull && this.overflow === 'block') {
      this.counts.rejected++;
      return false;
    }
    this.counts.written++;
    const stored = !this.isFull;
    if (this.log.length - this.oldest === this.capacity) {
      this.counts.dropped++;
      if (stored) this.oldest++;
    }
    if (stored) this.log.push(event);
    return stored;
  }

  write(_, event) {
    expect(this.ring.write(event)).toBe(this.store(event));
  }

  writeAsync(_, event) {
    const outcome = { event, actual: this.ring.writeAsync(event).catch(({ code }) => code) };
    this.outcomes.push(outcome);
    if (this.overflow !== 'block' || !this.isFull) outcome.expected = this.store(event);
    else if (this.waiters.length < this.maxWaiters) this.waiters.push(outcome);
    else this.refuse([outcome], 'BUFFER_FULL');
  }

  refuse(outcomes, code) {
    for (const outcome of outcomes) outcome.expected = code;
    this.counts.rejected += outcomes.length;
  }

  async expire() {
    await this.clock.advance(5000);
    this.refuse(this.waiters.splice(0), 'BUFFER_TIMEOUT');
  }

  batchAt(position, count) {
    const start = Math.max(position, this.oldest);
    const events = this.log.slice(start, start + count);
    this.counts.reads += events.length;
    return { events, position: start + events.length, missed: start - position };
  }

  peek({ pick, count }) {
    const position = pick % (this.log.length + 1);
    expect(this.ring.readBatch(position, count)).toEqual(this.batchAt(position, count));
  }

  open({ pick, count }) {
    const position = count < 3 ? undefined : pick % (this.log.length + 1);
    this.readers.push({ position: position ?? this.oldest, real: this.ring.reader(position) });
  }

  read({ pick }) {
    const reader = this.readers[pick % this.readers.length];
    if (!reader) return;
    const { events, position, missed } = this.batchAt(reader.position, 1);
    if (events.length === 0) return expect(reader.real.read()).toBeUndefined();
    expect(reader.real.read()).toEqual({ event: events[0], position, missed });
    this.move(reader, position, 1);
  }

  readBatch({ pick, count }) {
    const reader = this.readers[pick % this.readers.length];
    if (!reader) return;
    const batch = this.batchAt(reader.position, count);
    expect(reader.real.readBatch(count)).toEqual(batch);
    this.move(reader, batch.position, batch.events.length);
  }

  move(reader, position, read) {
    for (let at = position - read; at < position; at++) this.wasRead.add(at);
    reader.position = position;
  }

  close({ pick }) {
    this.readers.splice(pick % this.readers.length, 1)[0]?.real.close();
  }

  clear() {
    expect(this.ring.clear()).toEqual(this.log.slice(this.oldest));
    this.counts.removed += this.log.length - this.oldest;
    this.oldest = this.log.length;
  }

  makeRoom() {
    for (;;) {
      const isFreed = () => this.isOldestPassed && this.wasRead.has(this.oldest);
      for (; this.overflow !== 'dropOldest' && isFreed(); this.oldest++) this.counts.consumed++;
      if (this.waiters.length === 0 || this.isFull) return;
      const waiter = this.waiters.shift();
      waiter.expected = this.store(waiter.event);
    }
  }

  compare() {
    const stats = this.ring.stats();
    expect(stats).toMatchObject({
      ...this.counts,
      size: this.log.length - this.oldest,
      readPosition: this.oldest,
      writePosition: this.log.length,
      full: this.isFull,
      readers: this.readers.length,
      waiters: this.waiters.length,
    });
    expect(stats.written).toBe(stats.size + stats.consumed + stats.removed + stats.dropped);
    expect(this.clock.timers.size).toBe(this.waiters.length);
  }

  async stop() {
    await this.ring.stop();
    this.refuse(this.waiters.splice(0), 'BUFFER_CLOSED');
    this.compare();
    for (const { actual, expected } of this.outcomes) expect(await actual).toBe(expected);
  }
}

describe('a Ring', () => {
  it('agrees with a simple model after every step of any schedule', async () => {
    const property = fc.asyncProperty(scenario, async ({ options, steps }) => {
      const model = new Model(options);
      for (const [i, step] of steps.entries()) {
        await model[step.do](step, `event ${i}`);
        model.makeRoom();
        model.compare();
      }
      await model.stop();
    });
    const { SEED = 1, RUNS = 300 } = process.env;
    await fc.assert(property, { seed: Number(SEED), numRuns: Number(RUNS) });
  }, 600_000);
});
