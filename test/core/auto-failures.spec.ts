import {
  MapBuffer,
  NonRetryableError,
  PartialBatchError,
  RetryAfterError,
} from '../../lib/core/index.js';
import { markBadRows, prefer } from '../../lib/core/model/sink-notes.js';
import {
  checkViolation,
  coded,
  HANGS,
  HOUR,
  LOSES_REPLY,
  MINUTE,
  outage,
  refusedConnection,
  SECOND,
  share,
  unknown,
  world,
} from './auto-world.js';
import { range, watch } from './harness.js';

jest.setTimeout(180_000);

describe('a bad item', () => {
  it.each([0, 37, 1].flatMap((keys) => [0, 500, 999].map((at) => [keys, at])))(
    'becomes a letter alone within twenty seconds (%d keys, item %d)',
    async (keys, at) => {
      const w = world({ keys, bad: (n) => n === at, badAs: () => new TypeError('x is null') });
      await w.write(1000);
      await w.clock.advance(20 * SECOND);
      expect([w.missing(), await w.letters(), w.late(keys || 1)]).toEqual([[], [at], []]);
    },
  );

  it('that is first of each of four keys holds none of them up', async () => {
    const w = world({ keys: 4, bad: (n) => n < 4 });
    await w.write(3000);
    await w.clock.advance(20 * SECOND);
    expect([w.missing(), (await w.letters()).sort(), w.late()]).toEqual([[], range(4), []]);
  });

  it.each(
    [0, 37, 4]
      .map((keys) => ['half of all', keys, share(0.5), 1000])
      .concat(
        [0, 37, 1].map((keys) => ['fifty in a row', keys, (n) => n >= 500 && n < 550, 3000]),
        [['a thousand in a row', 0, (n) => n < 1000, 3000]],
      ),
  )('lets every good one through, when %s are bad (%d keys)', async (_, keys, bad, count) => {
    const w = world({ keys, bad });
    await w.write(count);
    await w.clock.advance(15 * MINUTE);
    expect([w.missing(), keys ? w.late() : []]).toEqual([[], []]);
    expect((await w.letters()).filter((n) => !bad(n))).toEqual([]);
  });

  it.each([
    [0, unknown],
    [37, unknown],
    [1000, unknown],
    [1, unknown],
    [0, checkViolation],
  ])('costs at most 16 calls, when one in a hundred is (%d keys, %p)', async (keys, badAs) => {
    const bad = share(0.01);
    const w = world({ keys, bad, badAs });
    await w.write(20_000);
    await w.clock.until(w.buffer.flush());
    expect(w.missing()).toEqual([]);
    expect(w.calls.length / range(20_000).filter(bad).length).toBeLessThanOrEqual(16);
  });

  it.each([0, 1])('that makes each call hang becomes a letter alone (%d keys)', async (keys) => {
    const w = world({ keys, bad: (n) => n === 450, badAs: () => HANGS });
    await w.write(1000);
    await w.clock.advance(HOUR);
    expect([w.missing(), await w.letters()]).toEqual([[], [450]]);
  });

  it('waits while there is nothing to compare it with, and no longer', async () => {
    const w = world({ keys: 1, bad: (n) => n === 0, badAs: checkViolation });
    await w.write(1);
    await w.clock.advance(HOUR);
    expect([await w.letters(), w.buffer.stats().waiting]).toMatchObject([
      [],
      [{ isSearching: false }],
    ]);
    await w.write(10);
    await w.clock.advance(SECOND);
    expect([w.missing(), await w.letters()]).toEqual([[], [0]]);
    expect(w.buffer.stats()).not.toHaveProperty('waiting');
  });

  it.each([
    ['a writer', ({ buffer }) => buffer.pushAsync(0, { until: 'processed' }).catch(() => {})],
    [
      'a flush',
      async ({ buffer, clock }) => (buffer.push(0), await clock.advance(MINUTE), buffer.flush()),
    ],
    [
      'a stop',
      async ({ buffer, clock }) => (buffer.push(0), await clock.advance(MINUTE), buffer.stop()),
    ],
  ])('that is known to be bad, and alone, is given up for %s', async (_, wait) => {
    const w = world({ bad: () => true, badAs: checkViolation });
    const waited = watch(wait(w));
    await w.clock.advance(0);
    if (_ !== 'a writer') await w.clock.advance(MINUTE);
    await w.clock.advance(100);
    expect([waited.state, w.buffer.stats().deadLettered]).toEqual(['resolved', 1]);
  });

  it("is given up at once, and not tried again, on the user's own NonRetryableError", async () => {
    const w = world({ bad: () => true, badAs: () => new NonRetryableError() });
    await w.write(4);
    await w.clock.advance(HOUR);
    expect([await w.letters(), w.calls.length]).toEqual([range(4), 7]);
  });

  it('that a PartialBatchError names is judged as any other', async () => {
    const failures = (batch, w) =>
      batch.flatMap((n, index) =>
        n === 7 || w.clock.now() < MINUTE ? { index, error: checkViolation() } : [],
      );
    const w = world({
      answer: (batch) => {
        const failed = failures(batch, w);
        if (failed.length === 0) return undefined;
        w.rows.push(...batch.filter((_, at) => !failed.some(({ index }) => index === at)));
        return new PartialBatchError(failed);
      },
    });
    await w.write(50);
    await w.clock.advance(MINUTE - 1);
    expect(await w.letters()).toEqual([]);
    await w.clock.advance(2 * MINUTE);
    expect([w.missing(), await w.letters()]).toEqual([[7], [7]]);
  });

  it('that a sink of ours names costs no halving', async () => {
    const bad = share(0.01);
    const answer = (batch, { calls }) => {
      prefer(calls.at(-1).context, SECOND);
      const first = batch.find(bad);
      return first === undefined
        ? undefined
        : markBadRows(checkViolation(), new Map([[first, unknown()]]));
    };
    const w = world({ answer, bad });
    await w.write(10_000);
    await w.clock.until(w.buffer.flush());
    expect([w.missing(), (await w.letters()).length]).toEqual([
      [],
      range(10_000).filter(bad).length,
    ]);
    expect(w.calls.length).toBeLessThanOrEqual(150);
  });

  it.each([0, 37])(
    'that a sink of ours names holds nothing up by coming first (%d keys)',
    async (keys) => {
      const errors = new Map([[0, unknown()]]);
      const w = world({
        keys,
        bad: (n) => n === 0,
        badAs: () => markBadRows(unknown(), errors),
      });
      await w.write(1000);
      await w.clock.advance(200);
      expect([w.missing(), await w.letters()]).toEqual([[], [0]]);
    },
  );

  it('gives up its whole batch if the error shows that other rows were stored', async () => {
    const badAs = () => coded(11000, { name: 'MongoBulkWriteError', result: { insertedCount: 3 } });
    const w = world({ bad: (n) => n === 3, badAs });
    await w.write(10);
    await w.clock.advance(MINUTE);
    expect([w.calls.length, await w.letters()]).toEqual([1, range(10)]);
    expect(w.logs.join()).toMatch(
      /some of its rows stored, so it is given up whole. Write through mongoCollection/,
    );
  });
});

describe('a sink that refuses everything', () => {
  it.each(
    [unknown, checkViolation, refusedConnection].flatMap((error) => [
      [error, 200, 0],
      [error, 600, SECOND],
    ]),
  )('is waited out with few calls (%p, %d items, %d ms apart)', async (error, count, gapMs) => {
    const onDeadLetter = jest.fn();
    const w = world({ answer: outage(0, 10 * MINUTE, error), onDeadLetter });
    await w.write(count, gapMs);
    await w.clock.advance(10 * MINUTE - w.clock.now());
    const calls = w.calls.length;
    await w.clock.advance(MINUTE);
    expect([w.missing(), onDeadLetter.mock.calls]).toEqual([[], []]);
    expect(calls).toBeLessThan(600);
    if (gapMs === 0) expect(w.late(1)).toEqual([]);
  });

  it('never has a batch cut for an error that is known as an outage', async () => {
    const w = world({ answer: outage(0, HOUR, refusedConnection) });
    await w.write(50);
    await w.clock.advance(HOUR + MINUTE);
    expect(new Set(w.calls.map(({ context }) => context.id)).size).toBe(1);
    expect(w.rows).toEqual(range(50));
  });

  it.each([
    [refusedConnection, 37, 0],
    [unknown, 37, 0],
    [unknown, 1, 1],
    [() => coded('ECONNRESET'), 37, 0],
  ])('and is slow gets every key in order (%p, %d keys)', async (error, keys, mayLose) => {
    let incomplete = 0;
    for (const seed of range(5)) {
      const w = world({
        keys,
        seed,
        callMs: () => 2000,
        answer: outage(20 * SECOND, (300 + seed * 3.7) * SECOND, error),
      });
      await w.write(400, 4 * SECOND, 4);
      await w.clock.advance(20 * MINUTE);
      expect(w.late()).toEqual([]);
      if (w.missing().length > 0) incomplete++;
    }
    expect(incomplete).toBeLessThanOrEqual(mayLose);
  });

  it('gets its oldest item first after an outage, whatever was being tried as that began', async () => {
    // The first call without item 0 is that of a later item of its key.
    let downAt = Infinity;
    const answer = (batch, { clock }) => {
      if (batch.length === 1 && batch[0] > 0) downAt = Math.min(downAt, clock.now());
      if (clock.now() < downAt) return unknown();
      return clock.now() < downAt + MINUTE ? refusedConnection() : undefined;
    };
    const w = world({ keys: 1, answer });
    await w.write(10);
    await w.clock.advance(5 * MINUTE);
    expect([downAt < MINUTE, w.rows]).toEqual([true, range(10)]);
  });

  it('strands no part of a sum', async () => {
    for (const seed of range(10)) {
      const answer = outage(20 * SECOND, (300 + seed * 3.7) * SECOND);
      const w = world({
        Kind: MapBuffer,
        merge: (a, b) => a + b,
        seed,
        callMs: () => 2000,
        answer,
      });
      for (const n of range(400)) {
        w.buffer.put(n % 3, 1);
        await w.clock.advance(SECOND);
      }
      await w.clock.advance(10 * MINUTE);
      expect(w.rows.reduce((sum, { value }) => sum + value, 0)).toBe(400);
    }
  });

  it('gets the items of a key that was given with each write in order', async () => {
    for (const seed of range(20)) {
      const w = world({
        seed,
        answer: (batch) =>
          batch.includes(1) && w.clock.now() < 3 * SECOND ? unknown() : undefined,
      });
      w.buffer.push(1, { partitionKey: 'a' });
      await w.clock.advance(SECOND);
      w.buffer.push(2, { partitionKey: 'a' });
      await w.clock.advance(MINUTE);
      expect(w.rows).toEqual([1, 2]);
    }
  });

  it('keeps what waits as items, and says that it waits', async () => {
    const w = world({ answer: outage(0, HOUR, checkViolation) });
    await w.write(200_000);
    await w.clock.advance(30 * MINUTE);
    const { parked, waiting } = w.buffer.stats();
    expect([parked, waiting.length]).toEqual([0, 4]);
    expect(waiting[0]).toMatchObject({
      error: expect.stringContaining('23514'),
      isSearching: false,
    });
    expect(waiting[0].forMs).toBeGreaterThan(29 * MINUTE);
    expect(w.logs.join()).toMatch(
      /partition \d has waited 17\d\d s for a call to succeed \(Error 23514.*giveUp\(\)/,
    );
    await w.clock.advance(35 * MINUTE);
    expect(w.missing()).toEqual([]);
  });

  it('leaves its items undelivered at a stop, not bad, and is tried each second until then', async () => {
    const w = world({ answer: outage(0, HOUR, checkViolation) });
    await w.write(200);
    await w.clock.advance(10 * MINUTE);
    w.calls.length = 0;
    const { undelivered } = await w.clock.until(w.buffer.stop({ timeoutMs: 25 * SECOND }));
    expect(undelivered).toEqual(range(200));
    expect(w.calls.length).toBeGreaterThan(25);
    expect(new Set((await w.buffer.deadLetters()).map(({ reason }) => reason))).toEqual(
      new Set(['shutdown']),
    );
  });

  it('spends nothing on a sink that only ever says when to come back', async () => {
    const w = world({ answer: outage(0, HOUR, () => new RetryAfterError(20 * SECOND)) });
    await w.write(50);
    await w.clock.advance(HOUR + MINUTE);
    expect([w.rows, w.calls.every(({ size }) => size === 50)]).toEqual([range(50), true]);
  });
});

describe('a batch whose reply was lost', () => {
  it('goes again whole, under its id', async () => {
    const w = world({ answer: (_, { calls }) => (calls.length === 1 ? LOSES_REPLY : undefined) });
    await w.write(1000);
    await w.clock.advance(SECOND);
    expect(w.calls[1].context.id).toBe(w.calls[0].context.id);
    expect(w.rows).toEqual(range(1000));
  });

  it('names itself in its parts, if one of its rows then turns bad', async () => {
    const w = world({
      answer: (batch, { calls }) =>
        calls.length === 1 ? LOSES_REPLY : batch.includes(50) ? checkViolation() : undefined,
    });
    await w.write(100);
    await w.clock.advance(MINUTE);
    expect(w.rows).toEqual(range(100));
    expect(w.calls[0].context).not.toHaveProperty('partOf');
    expect(w.calls.at(-1).context.partOf[0]).toBe(w.calls[0].context.id);
  });
});

describe('a sink that fails by chance', () => {
  function overloaded(perSecond) {
    let [tokens, at] = [2, 0];
    return (_, { clock }) => {
      [tokens, at] = [Math.min(2, tokens + ((clock.now() - at) * perSecond) / SECOND), clock.now()];
      return tokens >= 1 ? void tokens-- : unknown();
    };
  }

  it.each([
    [
      'half of all calls',
      37,
      () =>
        (_, { random }) =>
          random() < 0.5 ? unknown() : undefined,
    ],
    [
      'half of all calls',
      0,
      () =>
        (_, { random }) =>
          random() < 0.5 ? unknown() : undefined,
    ],
    ['calls above five a second', 37, () => overloaded(5)],
    ['calls above five a second', 0, () => overloaded(5)],
  ])('is kept up with, when %s fail (%d keys)', async (_, keys, answer) => {
    const w = world({ keys, answer: answer() });
    await w.write(60_000, 50, 50);
    const { size, inFlight, tuning } = w.buffer.stats();
    await w.clock.advance(10 * MINUTE);
    expect(size + inFlight).toBeLessThan(10_000);
    expect(tuning.batchSize).toBeGreaterThanOrEqual(100);
    expect(w.buffer.stats().deadLettered).toBeLessThan(6);
    if (keys) expect(w.late()).toEqual([]);
  });
});

describe('a shard that is down, with an error that no list knows', () => {
  it.each([36, 0, 3600].flatMap((keys) => [0, 11, 23].map((s) => [keys, s])))(
    'gets all its items in order once it is back (%d keys, %d s later)',
    async (keys, later) => {
      const isDown = (w) => w.clock.now() > 10 * SECOND && w.clock.now() < (600 + later) * SECOND;
      const answer = (batch) =>
        isDown(w) && batch.some((n) => (n % 36) % 5 === 0) ? unknown() : undefined;
      const w = world({ keys, answer });
      await w.write(3500, SECOND, 5);
      await w.clock.advance(10 * MINUTE);
      expect([w.missing(), await w.letters(), keys ? w.late() : []]).toEqual([[], [], []]);
    },
  );
});

describe('giveUp()', () => {
  it('frees a key that has five hundred bad items in a row, and keeps the good ones', async () => {
    const w = world({ keys: 1, bad: (n) => n >= 500 && n < 1000 });
    await w.write(3000);
    await w.clock.advance(10 * MINUTE);
    const [{ partition }] = w.buffer.stats().waiting;
    expect(await w.clock.until(w.buffer.giveUp({ partition: (partition + 1) % 4 }))).toBe(0);
    expect(await w.clock.until(w.buffer.giveUp({ partition }))).toBe(500);
    await w.clock.advance(MINUTE);
    expect([w.missing(), w.late(), await w.letters()]).toEqual([[], [], range(500, 500)]);
  });

  it.each([{}, { auto: false, retry: { attempts: Infinity }, partitions: 1 }])(
    'gives up a batch whole in an outage (%j)',
    async (options) => {
      const w = world({ answer: outage(0, HOUR, refusedConnection), ...options });
      await w.write(10);
      await w.clock.advance(MINUTE);
      const calls = w.calls.length;
      expect(await w.clock.until(w.buffer.giveUp())).toBe(10);
      await w.clock.advance(2 * HOUR);
      expect([await w.letters(), w.calls.length, w.buffer.stats().retrying]).toEqual([
        range(10),
        calls,
        0,
      ]);
      expect(await w.buffer.redrive()).toBe(10);
    },
  );

  it('acts on one group, though its breaker is open', async () => {
    const circuitBreaker = { breakThreshold: 1, cooldownTimeMs: HOUR };
    const w = world({ groupBy: (n) => n % 2, circuitBreaker, answer: refusedConnection });
    await w.write(4);
    await w.clock.advance(MINUTE);
    expect(await w.clock.until(w.buffer.giveUp({ group: 1 }))).toBe(2);
    expect([await w.letters(), w.buffer.stats().waiting]).toMatchObject([[1, 3], [{ group: 0 }]]);
  });

  it.each([[{ partiton: 1 }], [{ partition: 4 }], [{ group: 'a' }], [3]])(
    'refuses %j',
    async (options) => {
      await expect(world().buffer.giveUp(options)).rejects.toMatchObject({
        code: 'BUFFER_INVALID_OPTIONS',
      });
    },
  );
});

describe('letters', () => {
  it.each([
    [0, 1000],
    [5, 110],
  ])('never lock the buffer, and say what they drop (%d keys)', async (keys, most) => {
    const bad = (n) => n % 10 === 0;
    const w = world({ keys, bad, badAs: checkViolation, capacity: 1000 });
    await w.write(15_000, 5 * SECOND, 100);
    await w.clock.advance(MINUTE);
    const { parked, deadLettered, letters, rejected } = w.buffer.stats();
    expect([w.missing(), rejected, letters]).toEqual([
      [],
      0,
      { dropped: deadLettered - parked, isNearLimit: true },
    ]);
    expect(parked).toBeLessThanOrEqual(most);
    expect(w.logs.join()).toMatch(/dropped its oldest \d+ dead letters/);
  });

  it('lock no group, and no new one out', async () => {
    const options = { groupBy: (n) => Math.floor(n / 3), maxGroups: 2, groupCapacity: 3 };
    const w = world({ ...options, bad: (n) => n % 3 === 2, badAs: checkViolation });
    await w.write(30, 10 * SECOND, 3);
    expect([w.missing(), (await w.letters()).length]).toEqual([[], 10]);
  });
});

describe('what goes on beside a fault', () => {
  it("keeps a Map's older value from being redriven over the one that passed it", async () => {
    const stored = [];
    let isRefused = true;
    const processor = (entries) => {
      if (isRefused && entries.some(({ value }) => value === 'old')) throw unknown();
      stored.push(...entries.map(({ value }) => value));
    };
    const { buffer, clock } = world({ Kind: MapBuffer, processor });
    buffer.put('a', 'old');
    await clock.advance(MINUTE);
    buffer.put('a', 'new');
    await clock.advance(5 * MINUTE);
    isRefused = false;
    expect(await clock.until(buffer.redrive())).toBe(0);
    await clock.advance(MINUTE);
    expect(stored).toEqual(['new']);
  });

  it("delivers a lane's other keys while one key is refused for good", async () => {
    const w = world({ keys: 10, bad: (n) => n % 10 === 1 });
    await w.write(3 * 60 * 100, SECOND, 100);
    await w.clock.advance(5 * SECOND);
    expect([w.missing(), w.late()]).toEqual([[], []]);
  });

  it.each([502, 503, 429])(
    'cuts a size that it tried itself, and that draws a %d',
    async (status) => {
      const refusal = () => Object.assign(new Error('refused'), { status });
      const w = world({ answer: (batch) => (batch.length > 500 ? refusal() : undefined) });
      await w.write(50_000, 100, 1000);
      // Each 429 also spaces the calls.
      await w.clock.advance(status === 429 ? 2 * HOUR : MINUTE);
      expect([w.missing().length, await w.letters()]).toEqual([0, []]);
    },
  );

  it('opens a circuit breaker for an outage, and not for a bad item', async () => {
    const bad = world({ keys: 1, bad: (n) => n % 250 === 7, circuitBreaker: {} });
    await bad.write(1000);
    await bad.clock.advance(20 * SECOND);
    expect([bad.missing(), await bad.letters()]).toEqual([[], [7, 257, 507, 757]]);

    const down = world({ answer: refusedConnection, circuitBreaker: {} });
    await down.write(10);
    await down.clock.advance(30 * SECOND);
    expect(down.logs.join('\n')).toContain('circuit breaker is open');
  });

  it('ends a flush whose last two items, of one key, are bad', async () => {
    const w = world({ keys: 1, bad: (n) => n >= 98 });
    await w.write(100);
    const flush = watch(w.buffer.flush());
    await w.clock.advance(20 * SECOND);
    expect([flush.state, w.missing(), await w.letters()]).toEqual(['resolved', [], [98, 99]]);
  });

  it('keeps its batch size through an outage with an unknown error', async () => {
    const w = world({ keys: 50, answer: outage(0, MINUTE) });
    await w.write(30);
    await w.clock.advance(3 * MINUTE);
    expect([w.missing(), w.buffer.stats().tuning.batchSize]).toEqual([[], 100]);
  });
});
