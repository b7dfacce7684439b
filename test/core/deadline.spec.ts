import { NonRetryableError } from '../../lib/core/index.js';
import { FiberPool } from '../../lib/flow/index.js';
import { counter, fail, hang, manual, map, queue, range, watch, withCode } from './harness.js';

const processed = { until: 'processed' };
const timedOut = (maybeDelivered) => ({
  state: 'rejected',
  value: expect.objectContaining({ code: 'BUFFER_TIMEOUT', maybeDelivered }),
});

describe('deadlineMs', () => {
  it('takes back what has been in no call, and says of the rest that it may land', async () => {
    const sink = manual();
    const { buffer, clock, batches } = queue({ deadlineMs: 100, processor: sink.processor });
    const called = watch(buffer.pushAsync('called', processed));
    await clock.advance(10);
    const waiting = watch(buffer.pushAsync('waiting', processed));
    buffer.push('plain');
    await clock.advance(89);
    expect([called.state, waiting.state]).toEqual(['pending', 'pending']);
    await clock.advance(1);
    expect([called, waiting.state]).toEqual([timedOut(true), 'pending']);
    await clock.advance(10);
    expect(waiting).toEqual(timedOut(false));

    sink.succeed();
    await clock.advance(5000);
    expect(batches()).toEqual([['called'], ['plain']]);
    expect(buffer.stats()).toMatchObject({ written: 3, removed: 1 });
  });

  it('counts the wait for room, and ends it', async () => {
    const sink = manual();
    const { buffer, clock } = queue({ capacity: 1, deadlineMs: 100, processor: sink.processor });
    buffer.push(0);
    const [first, second] = [1, 2].map((n) => watch(buffer.pushAsync(n, processed)));
    await clock.advance(60);
    sink.succeed();
    await clock.advance(40);
    expect([first, second]).toEqual([timedOut(true), timedOut(false)]);
    expect(buffer.stats()).toMatchObject({ written: 2, rejected: 1 });
  });

  it("of a write replaces the buffer's, and each ends at its own time, on one timer", async () => {
    const { buffer, clock } = queue({ deadlineMs: 5, processor: hang });
    buffer.pause();
    const ended = new Map();
    const deadlines = range(500).map((n) => 1 + ((n * 7919) % 499));
    const signals = deadlines.map(() => new AbortController());
    deadlines.forEach((deadlineMs, n) => {
      const write = buffer.pushAsync(n, { ...processed, deadlineMs, signal: signals[n].signal });
      write.catch((error) => ended.set(n, error.timeoutMs && clock.now()));
    });
    expect(clock.timers.size).toBe(1);
    for (const n of range(100)) signals[n * 5].abort();
    const endless = watch(buffer.pushAsync('x', { ...processed, deadlineMs: Infinity }));
    await clock.advance(1000);

    const expected = deadlines.map((ms, n) => (n % 5 === 0 ? undefined : ms));
    expect(range(500).map((n) => ended.get(n))).toEqual(expected);
    expect(endless.state).toBe('pending');
  });

  it('still ends a wait after thousands of others have been answered', async () => {
    const processor = (_, { group }) => (group === 'stuck' ? hang() : undefined);
    const { buffer, clock } = queue({ deadlineMs: 100, groupBy: String, partitions: 2, processor });
    const seen = watch(buffer.pushAsync('stuck', processed));
    const others = range(3000).map(() => buffer.pushAsync('', { ...processed, deadlineMs: 50 }));
    await clock.until(Promise.all(others));
    await clock.advance(99);
    expect(seen.state).toBe('pending');
    await clock.advance(1);
    expect(seen).toEqual(timedOut(true));
  });

  it('leaves no timer once its writes are answered', async () => {
    const { buffer, clock } = queue({ deadlineMs: 100 });
    await clock.until(Promise.all(range(50).map((n) => buffer.pushAsync(n, processed))));
    await clock.settle();
    expect(clock.timers.size).toBe(0);
  });

  it.each([
    ['Map', map, (buffer) => buffer.putAsync('key', 1, processed)],
    ['Counter', counter, (buffer) => buffer.incrementAsync('key', 1, processed)],
  ])("leaves a %s's entry, which may hold other writes", async (_, make, write) => {
    const { buffer, clock } = make({ deadlineMs: 100 });
    buffer.pause();
    const seen = watch(write(buffer));
    await clock.advance(100);
    expect([seen, buffer.size()]).toEqual([timedOut(true), 1]);
  });

  it('lets go of a group whose only item is taken back', async () => {
    const { buffer, clock } = queue({ deadlineMs: 100, groupBy: String });
    buffer.pause();
    watch(buffer.pushAsync(1, processed));
    await clock.advance(100);
    expect(buffer.stats().groups.count).toBe(0);
  });

  it.each([-1, 'soon', NaN])('cannot be %s', async (deadlineMs) => {
    const refused = withCode('BUFFER_INVALID_OPTIONS');
    expect(() => queue({ deadlineMs })).toThrow(refused);
    await expect(queue().buffer.pushAsync(1, { deadlineMs })).rejects.toEqual(refused);
  });
});

describe.each([false, true])('with auto: %s, an item that has been in no call', (auto) => {
  const options = { auto, deadlineMs: 100, processingBatchSize: 2 };
  const timed = (buffer, item) => watch(buffer.pushAsync(item, processed));

  it('is taken back from the rest of a run', async () => {
    const sink = manual();
    const { buffer, clock, batches } = queue({ ...options, processor: sink.processor });
    const seen = range(4).map((n) => timed(buffer, n));
    buffer.push('plain');
    const flushed = watch(buffer.flush());
    await clock.advance(100);
    expect(seen).toEqual([true, true, false, false].map(timedOut));

    for (; sink.pending.length > 0; await clock.advance(50)) sink.succeed();
    expect(batches()).toEqual([[0, 1], ['plain']]);
    expect(flushed.value).toMatchObject({ processed: 3 });
  });

  it.each([[[]], [['plain']]])(
    'is taken back from a batch that waits for a place, beside %j',
    async (others) => {
      const concurrency = new FiberPool({ maxFibers: 1 });
      let free;
      void concurrency.acquire(new AbortController().signal).then((leave) => (free = leave));
      const { buffer, clock, batches } = queue({ ...options, concurrency });
      const seen = timed(buffer, 'late');
      buffer.pushAll(others);
      const flushed = watch(buffer.flush());
      await clock.advance(100);
      expect(seen).toEqual(timedOut(false));
      expect(flushed.state).toBe(others.length > 0 ? 'pending' : 'resolved');

      free();
      await clock.advance(50);
      await clock.until(buffer.pushAsync('next', processed));
      expect(batches().flat()).toEqual([...others, 'next']);
      expect(buffer.stats()).toMatchObject({ removed: 1, inFlight: 0 });
    },
  );

  it.each(range(12))('never lands if its writer was told so, in schedule %d', async (seed) => {
    const random = () => (seed = (seed * 1103515245 + 12345) % 2 ** 31) / 2 ** 31;
    const stored = [];
    const errors = [
      undefined,
      new Error('odd'),
      Object.assign(new Error(), { code: 'ECONNREFUSED' }),
    ];
    let error;
    const processor = async (batch) => {
      await new Promise((resolve) => clock.setTimer(resolve, 40 * random()));
      if (error || batch.some((n) => n % 97 === 0)) throw error ?? new NonRetryableError();
      stored.push(...batch);
    };
    const { buffer, clock, logs } = queue({
      ...{ auto, processor, random, partitions: 3, concurrency: 2, processingBatchSize: 5 },
      partitionKey: (n) => n % 7,
      circuitBreaker: { breakThreshold: 3, cooldownTimeMs: 300 },
    });
    const writes = [];
    for (let n = 1; n <= 400; n++) {
      if (random() < 0.02) error = errors[Math.floor(3 * random())];
      if (random() < 0.01) void buffer.redrive();
      const deadlineMs = Math.ceil(600 * random());
      writes.push([n, watch(buffer.pushAsync(n, { ...processed, deadlineMs }))]);
      await clock.advance(20 * random());
    }
    error = undefined;
    await clock.until(buffer.flush());

    const where = (test) => writes.filter(([, seen]) => test(seen)).map(([n]) => n);
    const takenBack = where(({ value }) => value?.maybeDelivered === false);
    expect(where(({ state }) => state === 'pending')).toEqual([]);
    expect(where(({ state }) => state === 'resolved').filter((n) => !stored.includes(n))).toEqual(
      [],
    );
    expect(takenBack.filter((n) => stored.includes(n))).toEqual([]);
    expect(new Set(stored).size).toBe(stored.length);
    expect(buffer.stats()).toMatchObject({ removed: takenBack.length, size: 0, inFlight: 0 });
    expect(takenBack.length).toBeGreaterThan(0);
    expect(logs.join()).not.toContain('outside the processor');
  });
});

describe('under auto', () => {
  it('a writer is told that its item is bad, when evidence alone shows it', async () => {
    const { buffer, clock } = queue({
      auto: true,
      processor: (batch) => batch.map(({ a }) => a.b),
    });
    const seen = watch(buffer.pushAsync({}, processed));
    buffer.pushAll(Array(50).fill({ a: 1 }));
    await clock.until(buffer.flush());
    expect([seen.value.isBadItem, buffer.stats().parked]).toEqual([true, 0]);
  });

  it('a write waits ten seconds, and an outage leaves no copies of what clients retried', async () => {
    let isDown = true;
    const stored = [];
    const processor = (batch) => (isDown ? fail() : stored.push(...batch));
    const { buffer, clock } = queue({ auto: true, capacity: 100, processor });
    for (let tries = 0; tries < 10; tries++) {
      const seen = range(10).map((client) => watch(buffer.pushAsync(client, processed)));
      await clock.advance(9999);
      expect(seen.filter(({ state }) => state !== 'pending')).toEqual([]);
      await clock.advance(1);
      expect(seen.map(({ value }) => value.code)).toEqual(Array(10).fill('BUFFER_TIMEOUT'));
    }
    expect(buffer.stats()).toMatchObject({ parked: 0, full: false });

    isDown = false;
    await clock.until(buffer.flush());
    await clock.until(buffer.pushAsync('next', processed));
    expect(stored.length).toBe(101 - buffer.stats().removed);
    expect(stored.length).toBeLessThan(40);
  });

  it("a Queue's item whose writer was told is not parked, though others of its batch are", async () => {
    const { buffer, clock, logs } = queue({ auto: true, processor: () => Promise.reject(refused) });
    const refused = Object.assign(new Error(), { code: 'ECONNREFUSED' });
    const events = [];
    buffer.on('deadLetter', ({ letters, parked }) => events.push([letters[0].item, parked]));
    const seen = watch(buffer.pushAsync('told', processed));
    buffer.push('plain');
    await clock.advance(1000);
    await clock.until(buffer.giveUp());

    expect(seen.value).toEqual(withCode('BUFFER_ITEM_NOT_PROCESSED'));
    expect(await buffer.deadLetters()).toMatchObject([{ item: 'plain' }]);
    expect(events).toEqual([
      ['plain', true],
      ['told', false],
    ]);
    expect(logs.join()).toContain('and told their writers');
    expect(buffer.stats()).toMatchObject({ deadLettered: 2, parked: 1 });
  });
});

describe('a buffer that parked letters have filled', () => {
  it('names the cause and the cure, in the timeout and in the log', async () => {
    const { buffer, clock, logs } = queue({ capacity: 4, processor: fail, retry: { attempts: 1 } });
    await clock.until(Promise.allSettled(range(4).map((n) => buffer.pushAsync(n, processed))));
    const seen = watch(buffer.pushAsync(5));
    await clock.advance(5000);

    const advice = expect.stringMatching(/4 parked dead letters take up .* clearDeadLetters\(\)/);
    expect([seen.value.message, logs.at(-1)]).toEqual([advice, advice]);
  });
});
