import { MapBuffer, NonRetryableError } from '../../lib/core/index.js';
import { systemClock } from '../../lib/flow/clock/system-clock.js';
import {
  consumer,
  describeWithRedis,
  eventually,
  hastyClock,
  instance,
  producer,
  range,
  recorder,
  send,
  useRedis,
} from './support/harness.js';
import { table } from './support/stores.js';

describeWithRedis('auto, through Redis', () => {
  const world = useRedis();
  // The pauses are real, so they are short.
  const auto = { auto: true, retry: { initialDelayMs: 2, maxDelayMs: 40 } };
  const byKey = (keys) => ({ partitionKey: (n) => n % keys });
  const coded = (code) => Object.assign(new Error('refused'), { code });
  const ascending = (rows) => [...rows].sort((a, b) => a - b);
  const inKeys = (rows, keys) => range(keys).map((key) => rows.filter((n) => n % keys === key));
  const lettersOf = async (buffer) => (await buffer.deadLetters()).map(({ item }) => item);
  const parked = (buffer, items) =>
    eventually(async () => expect(ascending(await lettersOf(buffer))).toEqual(items));

  function start(db, options = {}, make = instance) {
    const { calls, processor } = recorder((...args) => db.store(...args));
    return { calls, buffer: make(world, { ...auto, processor, ...options }) };
  }

  /** Resolves when the table has just these of the first numbers, each key's in order. */
  const arrived = async (db, count, keys, isBad = db.isBad) => {
    const good = range(count).filter((n) => !isBad(n));
    await eventually(() => db.rows.length >= good.length);
    expect(inKeys(db.rows, keys)).toEqual(inKeys(good, keys));
  };

  it('needs no other option, and spreads over four partitions', async () => {
    const db = table();
    const bare = { partitions: undefined, processingIntervalMs: undefined, retry: undefined };
    const { buffer } = start(db, bare);
    buffer.pushAll(range(5000));
    await eventually(() => db.rows.length >= 5000);
    expect(ascending(db.rows)).toEqual(range(5000));
    expect(await world.admin.get('buffer:{views}:layout')).toBe('queue/4');
    expect(world.logs).toEqual([]);
  });

  it.each([
    ['one item of 1,000', 1000, 10, (n) => n === 500],
    ['the first item of the only key', 200, 1, (n) => n === 0],
    ['the first item of each of four keys', 200, 4, (n) => n < 4],
    ['the last item', 200, 1, (n) => n === 199],
    ['fifty items in a row', 400, 64, (n) => n >= 100 && n < 150],
  ])('makes letters of %s, and stores the rest in order', async (_, count, keys, isBad) => {
    const db = table(isBad);
    const { buffer } = start(db, byKey(keys));
    await send(buffer, range(count));
    await arrived(db, count, keys);
    await parked(buffer, range(count).filter(isBad));
  });

  it.each([
    ['an error that no list knows', () => new Error('no partition')],
    ['a known outage', () => coded('ECONNREFUSED')],
  ])('waits out %s, shows it, and gives the handler nothing', async (_, refusal) => {
    const db = Object.assign(
      table(() => true),
      { refusal },
    );
    const onDeadLetter = jest.fn();
    const { buffer, calls } = start(db, { ...byKey(4), onDeadLetter }, consumer);
    await send(producer(world, { ...auto, ...byKey(4) }), range(100), range(100, 100));
    await eventually(() => calls.length > 40);
    expect(buffer.stats()).toMatchObject({
      retrying: 1,
      waiting: [{ partition: 0, error: expect.stringContaining('Error'), isSearching: false }],
      tuning: { batchSize: expect.any(Number) },
    });
    db.isBad = () => false;
    await arrived(db, 200, 4);
    expect(onDeadLetter).not.toHaveBeenCalled();
    await eventually(() => expect(buffer.stats()).not.toHaveProperty('waiting'));
  });

  it("keeps a Map's sums exact through an outage", async () => {
    const totals = {};
    let isDown = true;
    const store = (batch) => {
      if (isDown) throw new Error('down');
      for (const { key, value } of batch) totals[key] = (totals[key] ?? 0) + value;
    };
    const { buffer, calls } = start({ store }, { kind: MapBuffer, merge: (a, b) => a + b });
    await send(buffer, { a: 1, b: 2, c: 3 }, { a: 10, b: 20 }, { a: 100 });
    await eventually(() => calls.length > 40);
    isDown = false;
    await eventually(() => expect(totals).toEqual({ a: 111, b: 22, c: 3 }));
    expect(await lettersOf(buffer)).toEqual([]);
  });

  it('stores once a batch whose reply was lost, and which then has a bad row', async () => {
    const db = table();
    const store = (batch, context) => {
      db.store(batch, context);
      if (db.isBad(5)) return;
      db.isBad = (n) => n === 5;
      throw coded('ECONNRESET');
    };
    const { buffer } = start({ store }, byKey(4));
    await send(buffer, range(10));
    await parked(buffer, [5]);
    await eventually(() => buffer.stats().transport.backlog === 0);
    expect(db.rows).toEqual(range(10));
  });

  it('keeps the order of a key that is given with each write', async () => {
    const db = table((n) => n === 1);
    const writer = producer(world, { ...auto, partitions: 2 });
    for (const n of [1, 2]) writer.push(n, { partitionKey: 'a' });
    await writer.flush();
    const { calls } = start(db, { partitions: 2 }, consumer);
    await eventually(() => calls.length > 20);
    db.isBad = () => false;
    await db.holds([1, 2]);
  });

  it.each([
    ['none', { partitions: 2, partitioner: 'sticky' }],
    ['byKey', byKey(2)],
    [undefined, {}],
  ])('keeps the order %s in the job, and in what it parks', async (order, options) => {
    await send(producer(world, { ...auto, ...options }), [1]);
    const [job] = [...(await world.queue(0).getWaiting()), ...(await world.queue(1).getWaiting())];
    expect(job.data.order).toBe(order);
    const store = () => Promise.reject(new NonRetryableError());
    await parked(start({ store }, options, consumer).buffer, [1]);
    const record = await world.admin.lindex('buffer:{views}:parked', 0);
    expect(JSON.parse(record).job.order).toBe(order);
  });

  it("cuts a writer's large batches to what the sink takes", async () => {
    const db = table();
    let [refused, skippedMs] = [0, 0];
    const clock = { ...hastyClock, now: () => hastyClock.now() + skippedMs };
    const store = (batch, context) => {
      // The tuner goes by each call's time, which must not be that of a busy machine. A worker
      // also passes each job on once, since its turn is over.
      skippedMs += 2000;
      if (batch.length > 500 && ++refused) throw new Error('too many');
      db.store(batch, context);
    };
    const writer = producer(world, { ...auto, ...byKey(4) });
    await send(writer, ...range(10).map((n) => range(10_000, n * 10_000)));
    start({ store }, { ...byKey(4), clock }, consumer);
    await eventually(() => db.rows.length === 100_000);
    expect(db.rows.every((n, at) => n === at)).toBe(true);
    expect(refused).toBeLessThanOrEqual(60);
  });

  it('keeps up with a sink that fails half of its calls', async () => {
    const db = table();
    let seed = 1;
    const store = (batch, context) => {
      if ((seed = (seed * 48271) % 2147483647) % 2) throw new Error('flaky');
      db.store(batch, context);
    };
    const { buffer } = start({ store }, byKey(4));
    await send(buffer, ...range(20).map((n) => range(100, n * 100)));
    await arrived(db, 2000, 4);
  });

  it('delivers in order what waited for one shard, with nobody acting', async () => {
    const db = table((n) => n % 4 === 0);
    let hasTriedLast = false;
    const store = (batch, context) => {
      // It comes back in the midst of the search, as its key's later items are tried alone.
      if (hasTriedLast && context.trigger === 'redrive') db.isBad = () => false;
      hasTriedLast ||= batch.join() === '20';
      db.store(batch, context);
    };
    const { buffer } = start({ store }, byKey(4));
    await send(buffer, range(12), range(12, 12));
    await arrived(db, 24, 4, () => false);
    await parked(buffer, []);
  });

  it('makes a letter alone of an item that makes each call hang', async () => {
    const db = table();
    const store = (batch, context) =>
      batch.includes(5) ? new Promise(() => {}) : db.store(batch, context);
    // With nothing else to send, a batch that gets no answer is cut only after ten minutes.
    const clock = {
      now: () => systemClock.now() * 200,
      setTimer: (callback, ms) => systemClock.setTimer(callback, ms / 200),
      defer: (callback) => systemClock.defer(callback),
    };
    const via = { worker: { lockDuration: 3_600_000 } };
    await send(producer(world, { ...auto, ...byKey(4) }), range(16));
    start({ store }, { ...byKey(4), clock, via, processingTimeoutMs: 10_000 }, consumer);
    await arrived(db, 16, 4, (n) => n === 5);
    await parked(producer(world, auto), [5]);
  });

  it('lets giveUp() on a consumer free a lane that waits on a run of bad items', async () => {
    const db = table((n) => n < 100);
    await send(producer(world, { ...auto, ...byKey(1) }), range(120), range(20, 120));
    const { buffer, calls } = start(db, byKey(1), consumer);
    await eventually(() => calls.length > 20);
    expect(await buffer.giveUp({ partition: 0 })).toBeGreaterThan(0);
    // A job is cut to size, and its parts come one by one.
    await eventually(async () => (await buffer.giveUp(), db.rows.length > 0));
    await arrived(db, 140, 1);
    await parked(buffer, range(100));
  });

  it('lets giveUp() free a consumer without auto', async () => {
    const retry = { attempts: Infinity, initialDelayMs: 2 };
    const db = table((n) => n === 1);
    await send(producer(world), [1, 2], [3]);
    const { buffer } = start(db, { auto: false, retry }, consumer);
    await eventually(() => buffer.stats().waiting?.length === 1);
    expect(await buffer.giveUp()).toBe(2);
    await db.holds([3]);
    await parked(buffer, [1, 2]);
  });

  describe('with a bad item in each batch, and no handler', () => {
    const refusal = () => new NonRetryableError();
    const batches = (count, from = 0) => range(count, from).map((n) => range(4, 4 * n));
    const bad = (count, from) => range(count, from).map((n) => 4 * n);
    const badTable = () =>
      Object.assign(
        table((n) => n % 4 === 0),
        { refusal },
      );

    it('goes on past maxBacklog, drops the oldest letters, and says so', async () => {
      const db = badTable();
      const { buffer } = start(db, { capacity: 100, via: { maxBacklog: 2 } });
      await send(buffer, ...batches(4));
      await parked(buffer, bad(4, 0));
      expect(buffer.stats().letters).toEqual({ dropped: 0, isNearLimit: false });
      await send(buffer, ...batches(21, 4));
      await arrived(db, 100, 1);
      await parked(buffer, bad(10, 15));
      await eventually(() =>
        expect(buffer.stats()).toMatchObject({
          letters: { dropped: 15, isNearLimit: true },
          transport: { backlog: 0, parked: 10 },
        }),
      );
      await world.logged(/dropped its oldest 1 dead letter, so that letters do not fill/);
    });

    it('drops no more than it must of letters that are parked together', async () => {
      const { buffer } = start(badTable(), { capacity: 50 });
      await send(buffer, range(32));
      await parked(buffer, bad(5, 3));
    });

    it('drops only by degrees what was parked under a higher capacity', async () => {
      const { buffer } = start(badTable());
      await send(buffer, ...batches(10));
      await parked(buffer, bad(10, 0));
      buffer.updateOptions({ capacity: 10 });
      await send(buffer, ...batches(1, 10));
      await eventually(() => buffer.stats().letters.dropped === 2);
      await parked(buffer, bad(9, 2));
    });
  });
});
