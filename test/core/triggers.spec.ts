import { manual, queue, range, withCode } from './harness.js';

const runs = (calls) => calls.map(({ at, batch, context }) => [at, context.trigger, batch]);

describe('triggers', () => {
  it('counts the interval from the first item, and no trickle extends it', async () => {
    const { buffer, clock, calls } = queue({ processingIntervalMs: 100 });
    await clock.advance(1000);
    for (const n of range(4)) {
      buffer.push(n);
      await clock.advance(40);
    }
    await clock.advance(1000);
    expect(runs(calls)).toEqual([
      [1100, 'interval', [0, 1, 2]],
      [1220, 'interval', [3]],
    ]);
  });

  it('has a timer only while items wait, and that one lets the process exit', async () => {
    const { buffer, clock } = queue({ flushOn: { idleMs: 50 }, processor: async () => {} });
    expect(clock.timers.size).toBe(0);
    buffer.push(1);
    expect([...clock.timers].map((timer) => timer.keepsAlive)).toEqual([false, false]);
    buffer.clear();
    expect(clock.timers.size).toBe(0);
    buffer.push(1);
    await clock.until(buffer.flush());
    expect(clock.timers.size).toBe(0);
  });

  it('in manual mode sets no timer, and waits for a flush', async () => {
    const { buffer, clock, calls } = queue({ processingIntervalMs: Infinity });
    buffer.push(1);
    expect(clock.timers.size).toBe(0);
    expect(buffer.stats().partitions[0].nextRunInMs).toBeNull();
    await clock.advance(1e9);
    await clock.until(buffer.flush());
    expect(runs(calls)).toEqual([[1e9, 'flush', [1]]]);
  });

  it.each([
    ['size', { size: 3 }],
    ['bytes', { bytes: 5 }],
  ])('runs on %s, with the item that reaches the limit', async (trigger, flushOn) => {
    const { buffer, clock, calls } = queue({ flushOn });
    for (const item of ['aa', 'bb', 'c', 'd']) {
      buffer.push(item);
      await clock.settle();
    }
    expect(runs(calls)).toEqual([[0, trigger, ['aa', 'bb', 'c']]]);
  });

  it('runs after a pause in the writes, but no later than the interval', async () => {
    const { buffer, clock, calls } = queue({ flushOn: { idleMs: 50 }, processingIntervalMs: 150 });
    for (const n of range(6)) {
      buffer.push(n);
      await clock.advance(40);
    }
    await clock.advance(1000);
    expect(runs(calls)).toEqual([
      [150, 'interval', [0, 1, 2, 3]],
      [250, 'idle', [4, 5]],
    ]);
  });

  it('keeps each batch within processingBatchBytes', async () => {
    const { buffer, clock, batches } = queue({ processingBatchBytes: 10, sizeOf: (n) => n });
    buffer.pushAll([4, 6, 1, 10, 5, 5]);
    expect(buffer.stats().bytes).toBe(31);
    await clock.until(buffer.flush());
    expect(batches()).toEqual([[4, 6], [1], [10], [5, 5]]);
    expect(buffer.stats().bytes).toBe(0);
  });

  it('calls sizeOf only when a bytes option is set', async () => {
    const sizeOf = jest.fn(() => 1);
    const { buffer, clock } = queue({ sizeOf });
    buffer.pushAll([1, 2]);
    await clock.until(buffer.pushAsync(3, { until: 'processed' }));
    expect(sizeOf).not.toHaveBeenCalled();
  });

  it('remembers a trigger that fires during a run', async () => {
    const sink = manual();
    const { buffer, clock, calls } = queue({
      processingIntervalMs: 100,
      processor: sink.processor,
    });
    buffer.push(1);
    await clock.advance(100);
    buffer.push(2);
    await clock.advance(500);
    sink.succeed();
    await clock.settle();
    expect(runs(calls)[1]).toEqual([600, 'interval', [2]]);
  });

  it('draws jitter for each partition, and again after each run', async () => {
    const draws = [0, 0, 0.999, 0.999, 0.5, 0.5];
    const { buffer, clock, calls } = queue({
      partitions: 2,
      partitioner: 'roundRobin',
      flushOn: { size: 10 },
      processingIntervalMs: 100,
      jitter: { size: 4, intervalMs: 20 },
      random: () => draws.shift() ?? 0,
    });
    const triggers = () =>
      buffer.stats().partitions.map((p) => [p.triggers.size, p.triggers.intervalMs]);
    expect(triggers()).toEqual([
      [10, 100],
      [14, 120],
    ]);
    buffer.pushAll([0, 1]);
    await clock.advance(200);
    expect(calls.map(({ at }) => at)).toEqual([100, 120]);
    expect(triggers()[0]).toEqual([12, 110]);
  });

  it.each([
    ['capacity', { capacity: 100 }],
    ['capacityBytes', { capacityBytes: 100, sizeOf: () => 1 }],
  ])('delivers by itself from half of %s, and then waits again', async (_, options) => {
    const { buffer, clock, calls } = queue({ ...options, processingIntervalMs: Infinity });
    for (const n of range(49)) buffer.push(n);
    await clock.settle();
    expect(calls).toEqual([]);
    buffer.push(49);
    await clock.settle();
    expect(calls[0].context.trigger).toBe('capacity');
    buffer.push(50);
    await clock.settle();
    expect(buffer.stats()).toMatchObject({ processed: 50, size: 1 });
  });

  it.each([
    ['delivers by itself', 5000, 20_000],
    ['waits in manual mode', Infinity, 0],
  ])('%s once it holds 10,000 batches', async (_, processingIntervalMs, processed) => {
    const { buffer, clock } = queue({ processingBatchSize: 2, processingIntervalMs });
    for (const n of range(19_999)) buffer.push(n);
    await clock.settle();
    expect(buffer.stats().processed).toBe(0);
    buffer.push('last');
    await clock.settle();
    expect(buffer.stats().processed).toBe(processed);
    buffer.clear();
  });
});

describe('updateOptions', () => {
  it('moves the interval of items that already wait', async () => {
    const { buffer, clock, calls } = queue();
    buffer.push(1);
    await clock.advance(100);
    buffer.updateOptions({ processingIntervalMs: 300 });
    expect(buffer.stats().partitions[0].nextRunInMs).toBe(200);
    await clock.advance(10_000);
    expect(runs(calls)).toEqual([[300, 'interval', [1]]]);
  });

  it('runs at once when a lowered size is reached, in batches of that size', async () => {
    const { buffer, clock, batches } = queue({ flushOn: { size: 100 } });
    buffer.pushAll(range(3));
    buffer.updateOptions({ flushOn: { size: 2 } });
    await clock.settle();
    expect(batches()).toEqual([[0, 1], [2]]);
  });

  it('turns triggers on and off, and keeps those it is not given', async () => {
    const { buffer, clock, calls } = queue({ flushOn: { size: 5, bytes: 100 } });
    buffer.push(1);
    buffer.updateOptions({ flushOn: { idleMs: '30', bytes: Infinity, size: undefined } });
    expect(buffer.stats().partitions[0].triggers).toEqual({
      size: 5,
      bytes: Infinity,
      idleMs: 30,
      intervalMs: 5000,
    });
    await clock.advance(30);
    expect(runs(calls)).toEqual([[30, 'idle', [1]]]);
  });

  it.each([{ processingBatchSize: 0 }, { flushOn: { size: 11 } }, { partitions: 2 }])(
    'changes nothing when given %j',
    (bad) => {
      const { buffer } = queue({ capacity: 10 });
      expect(() => buffer.updateOptions({ processingIntervalMs: 1, ...bad })).toThrow(
        withCode('BUFFER_INVALID_OPTIONS'),
      );
      expect(buffer.stats().partitions[0].triggers.intervalMs).toBe(5000);
    },
  );
});
