import { DispenserBuffer, RingBuffer } from '../../lib/core/index.js';
import {
  CountingRateLimiter,
  RateLimiterManager,
  TokenBucketRateLimiter,
} from '../../lib/flow/index.js';
import { FakeClock } from '../support/fake-clock.js';
import { counter, hang, KINDS, manual, map, queue, range, watch, withCode } from './harness.js';

function* generate(count, memberAt = (n) => n) {
  for (let n = 0; n < count; n++) yield memberAt(n);
}

describe.each(KINDS)('a $type whose stuck partition holds half the capacity', ({ make, write }) => {
  it('goes on batching in the others', async () => {
    const { buffer, clock, calls } = make({
      partitions: 2,
      capacity: 1000,
      flushOn: { size: 50 },
      processor: (_, { partition }) => (partition === 0 ? hang() : undefined),
    });
    const idsOf = (partition) => range(2000).filter((id) => buffer.partitionOf(id) === partition);
    for (const id of idsOf(0).slice(0, 600)) write(buffer, id);
    for (const id of idsOf(1).slice(0, 200)) {
      write(buffer, id);
      await clock.settle();
    }
    const healthy = calls.filter(({ context }) => context.partition === 1);
    expect(healthy.map(({ batch }) => batch.length)).toEqual([50, 50, 50, 50]);
  });
});

describe('a bulk write under admission', () => {
  const limited = (create) => {
    const clock = new FakeClock();
    const limiter = new RateLimiterManager({ create: () => create(clock), clock });
    return queue({ clock, admission: { limiter, key: (item) => item } });
  };
  const bucket = (clock) =>
    new TokenBucketRateLimiter({ capacity: 300, refillIntervalMs: 10, clock });
  const window = (clock) => new CountingRateLimiter({ limits: 300, clock });

  it.each([bucket, window])('gets in after the wait that it was told (%p)', async (create) => {
    const { buffer, clock } = limited(create);
    buffer.pushAll(Array(200).fill('a'));
    const refusal = await (async () => buffer.pushAll(Array(200).fill('a')))().catch((e) => e);
    expect(refusal).toEqual(withCode('BUFFER_RATE_LIMITED'));
    await clock.advance(refusal.retryAfterMs);
    expect(buffer.pushAll(Array(200).fill('a'))).toBe(200);
  });

  it("takes none of one key's permits when another key has too few", () => {
    const { buffer } = limited(bucket);
    buffer.pushAll(Array(300).fill('b'));
    expect(() => buffer.pushAll([...Array(300).fill('a'), 'b'])).toThrow(/rate limit/);
    expect(buffer.pushAll(Array(300).fill('a'))).toBe(300);
  });

  it('is told when no wait can help', () => {
    const { buffer } = limited(bucket);
    expect(() => buffer.pushAll(Array(301).fill('a'))).toThrow(/301 permits.*300\. Split it/);
  });
});

describe('a long bulk write', () => {
  it('is refused as soon as it cannot fit, by count or by bytes', () => {
    for (const options of [{ capacity: 25_000 }, { capacityBytes: 25_000, sizeOf: () => 1 }]) {
      const { buffer } = queue(options);
      expect(() => buffer.pushAll(generate(Infinity))).toThrow(withCode('BUFFER_FULL'));
      expect(buffer.stats()).toMatchObject({ written: 0, rejected: 30_000 });
    }
    const { buffer } = map({ capacity: 25_000 });
    const pairs = generate(Infinity, (n) => [n, n]);
    expect(() => buffer.putAll(pairs)).toThrow(withCode('BUFFER_FULL'));
  });

  it('writes nothing if a late member is bad', () => {
    const { buffer } = map();
    const pairs = generate(30_000, (n) => (n === 29_999 ? 'bad' : [n % 7, n]));
    expect(() => buffer.putAll(pairs)).toThrow(withCode('BUFFER_INVALID_ARGUMENT'));
    expect(buffer.stats()).toMatchObject({ written: 0, size: 0 });
  });

  it.each([
    ['putAll', {}, (n) => [n % 7, n]],
    ['putAll', { merge: (a, b) => (a * 31 + b) % 1009, capacityBytes: 1e6 }, (n) => [n % 7, n]],
    ['putAllNewer', {}, (n) => [n % 7, n, (n * 7919) % 25_013]],
  ])('does as its members would one by one (%s, %j)', (method, options, memberAt) => {
    const [bulk, single] = [map(options).buffer, map(options).buffer];
    for (const buffer of [bulk, single]) buffer.putNewer(3, 5, 20_000);
    const taken = range(25_000).filter((n) => single[method]([memberAt(n)])).length;
    expect(bulk[method](generate(25_000, memberAt))).toBe(taken);
    expect([bulk.dump(), bulk.stats()]).toEqual([single.dump(), single.stats()]);
  });

  it.each([
    ['dropNewest', range(3)],
    ['dropOldest', range(3, 24_997)],
  ])('is written in parts under %s', async (overflow, kept) => {
    const { buffer } = queue({ capacity: 3, overflow });
    buffer.pushAll(generate(25_000));
    expect([buffer.dump(), buffer.stats().dropped]).toEqual([kept, 24_997]);
    const logger = { warn() {}, error() {} };
    const dispenser = new DispenserBuffer({ capacity: 3, overflow, logger });
    expect(dispenser.append(generate(25_000))).toBe(24_997);
    expect((await dispenser.stop()).undelivered).toEqual(kept);
  });
});

describe('a write to a key for which an earlier one waits', () => {
  async function full(options) {
    const call = manual();
    const made = map({
      capacity: 3,
      processingBatchSize: 1,
      processor: call.processor,
      ...options,
    });
    made.buffer.putAll({ a: 0, b: 0, c: 0 });
    await made.clock.settle();
    return { ...made, call, earlier: watch(made.buffer.putAsync('k', 'old')) };
  }

  it.each([
    [undefined, 'new'],
    [(a, b) => `${a}, ${b}`, 'old, new'],
  ])("comes after it under 'dropOldest' (merge %p)", async (merge, value) => {
    const { buffer, clock, call, batches, earlier } = await full({ overflow: 'dropOldest', merge });
    expect(buffer.put('k', 'new')).toBe(true);
    while (call.pending.length > 0) await (call.succeed(), clock.advance(5000));
    expect(
      batches()
        .flat()
        .filter(({ key }) => key === 'k'),
    ).toMatchObject([{ value }]);
    expect(earlier.state).toBe('resolved');
  });

  it('is refused, though it needs no room, where nothing may be dropped', async () => {
    const { buffer, clock, call } = await full();
    for (const key of ['other', 'k']) buffer.putAsync(key, 'later').catch(() => {});
    call.succeed();
    await clock.settle();
    expect(buffer.get('k')).toBe('old');
    expect(() => buffer.put('k', 'last')).toThrow(withCode('BUFFER_FULL'));
  });
});

describe('a key that its writer changes', () => {
  const days = [1, 2, 3].map((day) => new Date(Date.UTC(2026, 0, day)));
  function* changing(wrap) {
    const key = wrap(new Date(0));
    for (const day of days) {
      (key.at?.[0] ?? key).setTime(+day);
      yield key;
    }
  }
  function* pairs(keys) {
    const pair = [];
    for (const key of keys) yield Object.assign(pair, [key, 1]);
  }
  const each = (write) => (buffer, keys) => {
    for (const key of keys) write(buffer, key);
  };

  describe.each([(date) => date, (date) => ({ at: [date] })])('%#', (wrap) => {
    it.each([
      ['put', map, each((buffer, key) => buffer.put(key, 1))],
      ['putNewer', map, each((buffer, key) => buffer.putNewer(key, 1, 1))],
      ['putAsync', map, each((buffer, key) => buffer.putAsync(key, 1))],
      ['putAll', map, (buffer, keys) => buffer.putAll(pairs(keys))],
      ['increment', counter, each((buffer, key) => buffer.increment(key))],
    ])('arrives as it was written by %s', (_, make, write) => {
      const { buffer } = make();
      write(buffer, changing(wrap));
      expect(buffer.dump().map(({ key }) => key)).toEqual(days.map(wrap));
    });
  });
});

it.each([1, -1])('refuses a whole step that would vanish in its total (sign %d)', (sign) => {
  for (const options of [{}, { capacityBytes: 1000 }]) {
    const { buffer } = counter(options);
    buffer.increment('k', sign * Number.MAX_SAFE_INTEGER);
    expect(() => buffer.increment('k', sign)).toThrow(/within Number\.MAX_SAFE_INTEGER/);
    expect(buffer.count('k')).toBe(sign * Number.MAX_SAFE_INTEGER);
  }
});

it.each([
  ['pushAsync', (clock) => queue({ clock }).buffer],
  ['writeAsync', (clock) => new RingBuffer({ clock })],
])('lets the event loop turn in a loop of await %s', async (method, make) => {
  const clock = new FakeClock();
  const buffer = make(clock);
  const loop = (async () => {
    for (let n = 0; n < 10_000; n++, clock.time += 0.01) await buffer[method](n);
  })();
  await new Promise(setImmediate);
  expect(buffer.stats().written).toBeLessThan(1000);
  await clock.until(loop);
  expect(buffer.stats().written).toBe(10_000);
});
