import { AsyncLocalStorage, createHook } from 'node:async_hooks';
import { BufferError, QueueBuffer } from '../../lib/core/index.js';
import { hang, manual, queue, range, withCode } from './harness.js';

describe('QueueBuffer', () => {
  it('delivers a run batch after batch, in order', async () => {
    const { buffer, clock, batches } = queue({ processingBatchSize: 2 });
    expect(buffer.pushAll(range(5))).toBe(5);
    await clock.advance(5000);
    expect(batches()).toEqual([[0, 1], [2, 3], [4]]);
    expect(buffer.stats()).toMatchObject({ written: 5, processed: 5, batches: 3, size: 0 });
  });

  it.each([
    [{}, 10],
    [{ flushOn: { size: 700 } }, 700],
    [{ processingBatchSize: 1025 }, 1025],
    [{ processingBatchSize: Infinity }, 3000],
  ])('with %j, makes batches of %d', async (options, size) => {
    const { buffer, clock, batches } = queue(options);
    for (const n of range(3000)) buffer.push(n);
    await clock.until(buffer.flush());
    expect(batches()[0]).toHaveLength(size);
    expect(batches().flat()).toEqual(range(3000));
  });

  it('takes an array, undefined or null as one item', async () => {
    const { buffer, clock, batches } = queue();
    const items = [[1, [2]], undefined, null];
    for (const item of items) buffer.push(item);
    expect(buffer.dump()).toEqual(items);
    await clock.until(buffer.flush());
    expect(batches()).toEqual([items]);
  });

  it("never runs the processor on the writer's stack, and allocates no promise", async () => {
    const { buffer, clock, calls } = queue({ flushOn: { size: 1 } });
    let promises = 0;
    const hook = createHook({
      init: (_, type) => void (type === 'PROMISE' && promises++),
    }).enable();
    for (const n of range(100)) buffer.push(n);
    hook.disable();
    expect([promises, calls.length]).toEqual([0, 0]);
    await clock.settle();
    expect(calls).toHaveLength(100);
  });

  it('has one batch of a partition at the processor, while other partitions go on', async () => {
    const { buffer, clock, batches } = queue({
      partitions: 2,
      partitioner: 'roundRobin',
      flushOn: { size: 1 },
      processor: (_, { partition }) => (partition === 0 ? hang() : undefined),
    });
    buffer.pushAll(range(6));
    await clock.settle();
    expect(batches()).toEqual([[0], [1], [3], [5]]);
    expect(buffer.stats().partitions).toMatchObject([{ inFlight: 3 }, { inFlight: 0 }]);
  });

  it('shows, and clears, only what waits', async () => {
    const sink = manual();
    const { buffer, clock } = queue({ processor: sink.processor });
    buffer.pushAll([1, 2]);
    await clock.advance(5000);
    buffer.pushAll([3, 4]);
    buffer.dump().pop();
    expect([buffer.size(), buffer.dump()]).toEqual([2, [3, 4]]);
    expect(buffer.clear()).toEqual([3, 4]);
    expect(buffer.stats()).toMatchObject({ size: 0, inFlight: 2, removed: 2 });
  });

  it('tells the processor about its batch', async () => {
    const meta = { table: 'views' };
    const { buffer, clock, calls } = queue({
      meta,
      processingBatchBytes: 100,
      processingBatchSize: 2,
    });
    buffer.pushAll(['é', 'bc', 'd']);
    await clock.until(buffer.flush());
    const [{ context }, second] = calls;
    expect(context).toMatchObject({ buffer: 'test', partition: 0, attempt: 1, trigger: 'flush' });
    expect([context.size, context.bytes, context.signal.aborted]).toEqual([2, 4, false]);
    expect(context.meta).toBe(meta);
    expect(context.id).not.toBe(second.context.id);
  });

  it('gives two buffers no id in common', async () => {
    const pair = [queue(), queue()];
    for (const { buffer, clock } of pair) {
      buffer.push(1);
      await clock.until(buffer.flush());
    }
    expect(pair[0].calls[0].context.id).not.toBe(pair[1].calls[0].context.id);
  });

  it('reports the age of the oldest item without an outcome', async () => {
    const sink = manual();
    const { buffer, clock } = queue({ processor: sink.processor });
    await clock.advance(100);
    buffer.push(1);
    await clock.advance(7000);
    expect(buffer.stats().oldestAgeMs).toBe(7000);
    sink.succeed();
    await clock.settle();
    expect(buffer.stats().oldestAgeMs).toBe(0);
  });

  describe('a bulk write that throws has written nothing', () => {
    function* broken() {
      yield 1;
      throw new Error('broken');
    }
    function* endless() {
      for (;;) yield 1;
    }
    const badKey = { partitions: 2, partitionKey: (item) => item.id };
    it.each([
      ['an iterator that throws', {}, broken(), 'BUFFER_CALLBACK_FAILED'],
      ['an endless iterator', { capacity: 10 }, endless(), 'BUFFER_FULL'],
      ['too many items', { capacity: 2 }, [1, 2, 3], 'BUFFER_FULL'],
      ['a key that throws', badKey, [{ id: 1 }, null], 'BUFFER_CALLBACK_FAILED'],
      ['a large item', { processingBatchBytes: 2 }, ['a', 'abc'], 'BUFFER_ITEM_TOO_LARGE'],
      ['a string', {}, 'abc', 'BUFFER_INVALID_ARGUMENT'],
      ['no iterable', {}, { a: 1 }, 'BUFFER_INVALID_ARGUMENT'],
    ])('%s', (_, options, items, code) => {
      const { buffer } = queue(options);
      expect(() => buffer.pushAll(items)).toThrow(withCode(code));
      expect(buffer.stats()).toMatchObject({ written: 0, size: 0 });
      expect(buffer.stats().rejected).toBeGreaterThan(0);
    });
  });

  describe('does not trust user code', () => {
    it('refuses the one write whose key function throws', () => {
      const { buffer } = queue({ partitions: 2, partitionKey: (item) => item.id });
      expect(() => buffer.push(null)).toThrow(BufferError);
      expect(buffer.push({ id: 1 })).toBe(true);
      expect(buffer.stats()).toMatchObject({ written: 1, rejected: 1 });
    });

    it.each([NaN, -1, '3', undefined])('refuses a write whose sizeOf returns %p', (size) => {
      const { buffer } = queue({ capacityBytes: 10, sizeOf: () => size });
      expect(() => buffer.push(1)).toThrow(withCode('BUFFER_CALLBACK_FAILED'));
    });

    it('refuses a write from inside sizeOf', () => {
      const { buffer } = queue({ capacityBytes: 10, sizeOf: () => Number(buffer.push(2)) });
      expect(() => buffer.push(1)).toThrow(withCode('BUFFER_CALLBACK_FAILED'));
      expect(buffer.size()).toBe(0);
    });

    it('refuses an option that the write does not have', () => {
      const { buffer } = queue();
      expect(() => buffer.push(1, { partitionKey: 1, until: 'processed' })).toThrow(/until is not/);
      expect(() => buffer.push(1, 0)).toThrow(withCode('BUFFER_INVALID_OPTIONS'));
      expect(buffer.stats()).toMatchObject({ written: 0, rejected: 2 });
    });
  });

  it.each([
    ['a size trigger', { flushOn: { size: 1 } }, (buffer) => buffer.push(1)],
    ['the interval', { processingIntervalMs: 1 }, (buffer) => buffer.push(1)],
    ['idleness', { flushOn: { idleMs: 1 } }, (buffer) => buffer.push(1)],
    ['a flush', {}, (buffer) => buffer.push(1) && buffer.flush()],
    ['an awaited write', {}, (buffer) => buffer.pushAsync(1, { until: 'processed' })],
    ['a stop', {}, (buffer) => buffer.push(1) && buffer.stop()],
  ])(
    "keeps the writer's context from user code when %s starts the run",
    async (_, options, act) => {
      const storage = new AsyncLocalStorage();
      const seen = [];
      await new Promise((resolve) =>
        storage.run('request', () => {
          const buffer = new QueueBuffer({
            ...options,
            concurrency: 1,
            logger: { warn() {}, error() {} },
            retry: { attempts: 2, initialDelayMs: 0 },
            processor: () => Promise.reject(seen.push(storage.getStore())),
            onDeadLetter: () => resolve(seen.push(storage.getStore())),
          });
          Promise.resolve(act(buffer)).catch(() => {});
        }),
      );
      expect(seen).toEqual([undefined, undefined, undefined]);
    },
  );

  it('lets the event loop turn during a long backlog', async () => {
    const { buffer, clock, calls } = queue({
      processingBatchSize: 1,
      processor: () => void clock.time++,
    });
    buffer.pushAll(range(100));
    const flushed = buffer.flush();
    clock.deferred.shift()();
    await new Promise(setImmediate);
    expect(calls.length).toBeGreaterThan(1);
    expect(calls.length).toBeLessThan(10);
    expect((await clock.until(flushed)).processed).toBe(100);
  });
});
