import fc from 'fast-check';
import { pending, range, setup } from './setup.js';

const who = fc.nat(3);
const step = fc.oneof(
  { weight: 4, arbitrary: fc.record({ do: fc.constant('append'), count: fc.nat(7) }) },
  { weight: 4, arbitrary: fc.record({ do: fc.constant('ask'), who, count: fc.nat(6) }) },
  { weight: 2, arbitrary: fc.record({ do: fc.constantFrom('finish', 'finish', 'fail'), who }) },
  { weight: 1, arbitrary: fc.record({ do: fc.constant('leave'), who }) },
  {
    weight: 4,
    arbitrary: fc.record({ do: fc.constant('wait'), ms: fc.constantFrom(0, 0, 4, 10) }),
  },
);
const scenario = fc.record({
  options: fc.record({
    capacity: fc.integer({ min: 4, max: 20 }),
    overflow: fc.constantFrom('reject', 'dropNewest', 'dropOldest'),
    strategy: fc.constantFrom('even', 'greedy'),
    batchSize: fc.integer({ min: 1, max: 4 }),
    maxDelayMs: fc.constantFrom(0, 10, Infinity),
  }),
  habits: fc.array(fc.constantFrom('quick', 'slow', 'slow', 'throws'), {
    minLength: 4,
    maxLength: 4,
  }),
  steps: fc.array(step, { maxLength: 50, size: 'max' }),
});

const ascending = (a, b) => a - b;
const sum = (numbers) => numbers.reduce((total, n) => total + n, 0);

/** Plain lists of events, which are their own arrival numbers, beside a real Dispenser. */
class Model {
  waiting = [];
  arrivals = [];
  counts = { written: 0, processed: 0, dropped: 0, rejected: 0 };
  members = [];
  seats = [];
  stopping = false;
  // A failed expectation inside a handler would only unsubscribe it.
  faults = [];

  constructor(options, habits) {
    Object.assign(this, setup(options), { options, habits });
    this.clock.defer = (callback) =>
      this.clock.deferred.push(() => {
        this.released = false;
        callback();
      });
  }

  get inFlight() {
    return this.members.flatMap(({ call }) => call?.events ?? []);
  }

  get isDue() {
    const { batchSize, maxDelayMs } = this.options;
    if (this.waiting.length === 0) return false;
    const ageMs = this.clock.now() - this.arrivals[this.waiting[0]];
    return this.stopping || this.waiting.length >= batchSize || ageMs >= maxDelayMs;
  }

  append({ count }) {
    const { capacity, overflow } = this.options;
    const events = range(this.arrivals.length, this.arrivals.length + count);
    this.arrivals.push(...events.map(() => this.clock.now()));
    const excess = Math.max(0, this.waiting.length + this.inFlight.length + count - capacity);
    if (excess > 0 && overflow === 'reject') {
      expect(() => this.dispenser.append(events)).toThrow('is full');
      this.counts.rejected += count;
      return;
    }
    expect(this.dispenser.append(events)).toBe(excess);
    this.waiting.push(...events);
    this.waiting.splice(overflow === 'dropOldest' ? 0 : this.waiting.length - excess, excess);
    this.counts.written += count;
    this.counts.dropped += excess;
  }

  ask({ who, count }) {
    if (!this.seats[who] || this.seats[who].left) {
      const member = { habit: this.habits[who], demand: 0, left: false };
      member.subscription = this.dispenser.subscribe((events) => this.receive(member, events));
      this.members.push((this.seats[who] = member));
    }
    this.seats[who].demand += count;
    this.seats[who].subscription.ask(count);
  }

  receive(member, events) {
    // A round that began when events were due goes on, in the same turn, to all its subscribers.
    this.released ||= this.isDue;
    if (!this.released) this.faults.push('early');
    if (member.call) this.faults.push('two calls at once');
    if (events.length === 0 || events.length > member.demand) this.faults.push('not as asked');
    const front = this.waiting.splice(0, events.length);
    if (`${events}` !== `${front}`) this.faults.push(`got ${events}, not ${front}`);
    member.demand -= events.length;
    member.call = { events: events.splice(0), ...pending() };
    if (member.habit === 'slow') return member.call.promise;
    this.settle(member, member.habit === 'quick');
    if (member.habit === 'throws') throw new Error('down');
  }

  settle(member, succeeded) {
    const { events } = member.call;
    member.call = undefined;
    if (succeeded) this.counts.processed += events.length;
    else {
      this.waiting = [...events, ...this.waiting].sort(ascending);
      Object.assign(member, { left: true, demand: 0 });
    }
  }

  async finish({ who }, succeeded = true) {
    const busy = this.members.filter(({ call }) => call);
    const member = busy[who % busy.length];
    if (!member) return;
    member.call[succeeded ? 'resolve' : 'reject']();
    this.settle(member, succeeded);
    await this.wait({ ms: 0 });
  }

  fail(step) {
    return this.finish(step, false);
  }

  leave({ who }) {
    this.seats[who]?.subscription.unsubscribe();
    Object.assign(this.seats[who] ?? {}, { left: true, demand: 0 });
  }

  async wait({ ms }) {
    await this.clock.advance(ms);
    const someoneAsks = this.members.some(({ demand, call }) => demand > 0 && !call);
    expect(someoneAsks && this.isDue).toBe(false);
    const needsTimer = someoneAsks && this.waiting.length > 0 && this.options.maxDelayMs < Infinity;
    expect(this.clock.timers.size).toBe(needsTimer ? 1 : 0);
  }

  compare() {
    const held = [...this.waiting, ...this.inFlight].sort(ascending);
    const demands = this.members.map(({ demand }) => demand).filter((demand) => demand > 0);
    const stats = this.dispenser.stats();
    expect(this.faults).toEqual([]);
    expect(stats).toMatchObject({
      ...this.counts,
      size: this.waiting.length,
      inFlight: this.inFlight.length,
      demand: sum(demands),
      subscribed: demands.length,
      oldestAgeMs: held.length === 0 ? 0 : this.clock.now() - this.arrivals[held[0]],
    });
    expect(stats.written).toBe(held.length + stats.processed + stats.dropped);
  }

  async stop() {
    this.stopping = true;
    const { undelivered } = await this.clock.until(this.dispenser.stop({ timeoutMs: 50 }));
    expect(this.faults).toEqual([]);
    expect(undelivered).toEqual([...this.waiting, ...this.inFlight].sort(ascending));
    const left = { size: 0, inFlight: 0, deadLettered: undelivered.length };
    expect(this.dispenser.stats()).toMatchObject({ ...this.counts, ...left });
    expect(this.clock.timers.size).toBe(0);
  }
}

const runs = { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 300) };

describe('a Dispenser', () => {
  it('agrees with a simple model after every step of any schedule', async () => {
    const property = fc.asyncProperty(scenario, async ({ options, habits, steps }) => {
      const model = new Model(options, habits);
      for (const step of steps) {
        await model[step.do](step);
        model.compare();
      }
      await model.stop();
    });
    await fc.assert(property, runs);
  }, 600_000);

  it("under 'even' gives nobody two more than another who wanted more", async () => {
    const demands = fc.array(fc.oneof(fc.nat(12), fc.constant(Infinity)), { maxLength: 6 });
    const property = fc.asyncProperty(demands, fc.nat(50), async (demands, count) => {
      const { dispenser, clock, take } = setup();
      const subscribers = demands.map((demand) => take(demand));
      dispenser.append(range(0, count));
      await clock.settle();
      const shares = subscribers.map(({ got }) => got.flat().length);
      const unfilled = shares.filter((share, i) => share < demands[i]);
      expect(subscribers.filter(({ got }) => got.length > 1)).toEqual([]);
      expect(sum(shares)).toBe(Math.min(count, sum(demands)));
      expect(Math.max(...shares)).toBeLessThanOrEqual(Math.min(...unfilled) + 1);
    });
    await fc.assert(property, runs);
  }, 600_000);
});
