import { setTimeout as delay } from 'node:timers/promises';
import {
  CounterBuffer,
  MapBuffer,
  NonRetryableError,
  PartialBatchError,
} from '../../lib/core/index.js';
import {
  describeWithRedis,
  drained,
  eventually,
  failing,
  hastyClock,
  instance,
  latch,
  producer,
  range,
  recorder,
  send,
  useRedis,
} from './support/harness.js';

/** No lane gets a turn within a test, so only traffic leads to a try. */
const ON_TRAFFIC = { attempts: 1, autoRedrive: true, maxDelayMs: 3_600_000 };
const EACH_SECOND = { attempts: 1, autoRedrive: true, initialDelayMs: 1, maxDelayMs: 1 };
const DAY_MS = 24 * 3600 * 1000;

describeWithRedis('automatic redrive of letters in Redis', () => {
  const world = useRedis();
  const itemsOf = async (buffer) => (await buffer.deadLetters()).map(({ item }) => item);
  const deliver = async (buffer, ...batches) => (await send(buffer, ...batches), drained(world));
  const refusing = (isBad, options) => {
    const sink = recorder((batch) => {
      if (batch.some(isBad)) throw new Error('down');
    });
    return { sink, buffer: instance(world, { processor: sink.processor, ...options }) };
  };

  /** Moves the wall clock on for the rest of the test. */
  function later(ms) {
    const now = Date.now.bind(Date);
    const spy = jest.spyOn(Date, 'now').mockImplementation(() => now() + ms);
    world.later(() => spy.mockRestore());
  }

  it('delivers an outage in order and under its ids, ahead of the next batch', async () => {
    const { buffer, sink } = failing(world, { retry: ON_TRAFFIC });
    const announced = [];
    buffer.on('deadLetter', ({ letters }) => announced.push(...letters));
    await deliver(buffer, [1, 2], [3], [4]);
    expect(sink.items()).toEqual([1, 2, 1, 2, 3, 1, 2, 4]);
    expect(announced.map(({ item }) => item)).toEqual([1, 2, 3, 4]);
    expect(buffer.stats().retries).toBe(2);
    const ids = [...new Set((await buffer.deadLetters()).map(({ batchId }) => batchId))];
    await buffer.stop();

    const other = failing(world, { retry: ON_TRAFFIC });
    other.sink.isUp = true;
    await deliver(other.buffer, [5]);
    expect(other.sink.delivered).toEqual([1, 2, 3, 4, 5]);
    expect(other.sink.calls.slice(0, 3)).toMatchObject(
      ids.map((id) => ({ id, trigger: 'redrive' })),
    );
    expect((await world.keys()).join()).not.toMatch(/parked|retry/);
  });

  it('tries before each retry too, so that a recovery between two keeps the order', async () => {
    const { buffer, sink } = failing(world, { retry: { ...ON_TRAFFIC, attempts: 2 } });
    await deliver(buffer, [1]);
    buffer.on('processing:exception', () => (sink.isUp = sink.items().includes(2)));
    await deliver(buffer, [2]);
    expect(sink.delivered).toEqual([1, 2]);
  });

  it('heals by default with no traffic, each batch once though two instances try', async () => {
    const delivered = [];
    let isUp = false;
    const processor = async (totals) => {
      if (!isUp) throw new Error('down');
      await delay(20);
      delivered.push(...totals.map(({ key }) => key));
    };
    const retry = { initialDelayMs: 1, maxDelayMs: 1 };
    const options = { kind: CounterBuffer, partitions: 2, processor, retry, clock: hastyClock };
    const [buffer] = range(2).map(() => instance(world, { ...options, processingBatchSize: 2 }));
    for (const key of range(8)) buffer.increment(key);
    await buffer.flush();
    await eventually(async () => (await buffer.deadLetters()).length === 8);
    isUp = true;
    await eventually(async () => (await buffer.deadLetters()).length === 0);
    expect(delivered.sort()).toEqual(range(8));
  });

  it('is off when retry.attempts is given', async () => {
    const { buffer, sink } = failing(world);
    await deliver(buffer, [1]);
    sink.isUp = true;
    await deliver(buffer, [2]);
    expect(sink.items()).toEqual([1, 2]);
  });

  it('leaves an overtaken batch of an ordered Queue parked, and says so', async () => {
    const retry = { initialDelayMs: 1, maxDelayMs: 1 };
    const { buffer, sink } = refusing((n) => n === 1, { retry });
    await deliver(buffer, [1], [2]);
    await world.logged('stay parked to keep the order');
    const calls = sink.calls.length;
    await deliver(buffer, [3]);
    expect(sink.calls).toHaveLength(calls + 1);
    expect(await world.keys('*:retry-overtaken')).toEqual([]);
    expect(await itemsOf(buffer)).toEqual([1]);
  });

  it('tries an overtaken batch at growing intervals where order is not promised', async () => {
    let bad = 1;
    const { buffer, sink } = refusing((n) => n === bad, { retry: EACH_SECOND, clock: hastyClock });
    await deliver(buffer, [1], [2]);
    const dueInMs = async () =>
      (await world.admin.zrange('buffer:{views}:retry-overtaken', 0, 0, 'WITHSCORES'))[1] / 1000 -
      Date.now();
    expect(await dueInMs()).toBeLessThan(60_000);
    later(DAY_MS);
    await eventually(async () => (await dueInMs()) > 500_000);
    expect(await dueInMs()).toBeLessThanOrEqual(600_000);
    await drained(world);
    const calls = sink.calls.length;
    await deliver(buffer, [3]);
    expect(sink.calls).toHaveLength(calls + 1);

    bad = 0;
    Date.now.mockRestore();
    later(2 * DAY_MS);
    await eventually(async () => (await itemsOf(buffer)).length === 0);
    expect(sink.calls.at(-1)).toMatchObject({ batch: [1], id: sink.calls[0].id });
  });

  it('leaves alone what is a week old, and what was not retryable', async () => {
    const sink = recorder(([item], { trigger }) => {
      if (trigger === 'redrive' || item === 'next') return;
      throw item === 'bad' ? new NonRetryableError() : new Error('down');
    });
    const buffer = instance(world, { processor: sink.processor, retry: ON_TRAFFIC });
    await deliver(buffer, ['bad'], ['old']);
    later(7 * DAY_MS + 1000);
    await deliver(buffer, ['next']);
    expect(sink.items()).toEqual(['bad', 'old', 'next']);
  });

  it('finds its batches among those of other partitions and of the first release', async () => {
    const shape = { partitions: 3, partitioner: 'roundRobin', processingBatchSize: 1 };
    const { buffer, sink } = failing(world, { ...shape, retry: ON_TRAFFIC });
    for (const round of range(5)) {
      await send(buffer, range(6, 6 * round));
      await eventually(async () => (await itemsOf(buffer)).length === 6 * (round + 1) + 2 * round);
      await world.admin.rpush('buffer:{views}:parked', 'foreign', 'foreign');
    }
    sink.isUp = true;
    await send(buffer, range(3, 30));
    await eventually(() => sink.delivered.length === 33);
    for (const rest of range(3)) {
      expect(sink.delivered.filter((n) => n % 3 === rest)).toEqual(
        range(11).map((n) => 3 * n + rest),
      );
    }
  });

  it('keeps the groups of a partition apart', async () => {
    const { buffer, sink } = failing(world, { retry: ON_TRAFFIC });
    const add = (id, group) =>
      world.addJob({ v: 1, id, trigger: 'size', bytes: 0, group, items: 'AAAAAQc=' });
    await add('first of 1', 1);
    await drained(world);
    expect(await buffer.deadLetters()).toMatchObject([{ item: 7, group: 1 }]);
    sink.isUp = true;
    await add('other', '1');
    await add('second of 1', 1);
    await drained(world);
    const ids = sink.calls.map(({ id }) => id);
    expect(ids).toEqual(['first of 1', 'other', 'first of 1', 'second of 1']);
  });

  it('keeps of a try only what it did not deliver, in its place', async () => {
    const error = new Error('down');
    const failures = [];
    const sink = recorder(([first]) => {
      if (first === 'a' && failures.length > 0) throw new PartialBatchError(failures);
      throw error;
    });
    const buffer = instance(world, { processor: sink.processor, retry: ON_TRAFFIC });
    await deliver(buffer, ['a', 'b', 'c'], ['d']);
    failures.push({ index: 1, error: new NonRetryableError() }, { index: 2, error });
    await deliver(buffer, ['e']);
    const letters = await buffer.deadLetters();
    expect(letters.map(({ item, reason }) => `${item} ${reason}`)).toEqual([
      'b nonRetryable',
      'c exhausted',
      'd exhausted',
      'e exhausted',
    ]);
    expect(letters[1].batchId).toBe(sink.calls.at(-2).id);
    expect(buffer.stats().transport.parked).toBe(4);
  });

  it('is not doubled by a redrive() that comes during a try', async () => {
    const { open, opened } = latch();
    const sink = recorder(([item], { trigger }) => {
      if (trigger === 'redrive') return opened;
      if (item === 1) throw new Error('down');
    });
    const buffer = instance(world, { processor: sink.processor, retry: ON_TRAFFIC });
    await send(buffer, [1], [2]);
    await eventually(() => sink.calls.length === 2);
    expect(await producer(world).redrive()).toBe(1);
    open();
    await drained(world);
    expect(sink.items()).toEqual([1, 1, 2]);
    expect(await buffer.deadLetters()).toEqual([]);
  });

  it.each([
    ['drops', {}, []],
    ['keeps parked, with merge,', { merge: (_, next) => next }, [{ key: 'a', value: 1 }]],
  ])("%s a Map's outdated entry, and gives the rest a new id", async (_, options, left) => {
    const { buffer, sink } = failing(world, { kind: MapBuffer, retry: ON_TRAFFIC, ...options });
    await deliver(buffer, { a: 1, b: 1 }, { a: 2 });
    sink.isUp = true;
    await deliver(buffer, { c: 1 });
    expect(sink.delivered.map(({ key, value }) => key + value)).toEqual(['b1', 'a2', 'c1']);
    expect(sink.calls.at(-3).id).not.toBe(sink.calls[0].id);
    expect(await itemsOf(buffer)).toMatchObject(left);
  });
});
