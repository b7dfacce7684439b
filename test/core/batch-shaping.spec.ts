import { PartialBatchError, RetryAfterError } from '../../lib/core/index.js';
import { FiberPool } from '../../lib/flow/index.js';
import { fail, KINDS, manual, map, queue, range, watch, withCode } from './harness.js';

const sizesOf = (batches) => batches().map((batch) => batch.length);

describe("partitioner: 'sticky'", () => {
  const sticky = { partitions: undefined, partitioner: 'sticky', flushOn: { size: 100 } };

  it.each([
    ['one by one', (buffer, items) => items.forEach((item) => buffer.push(item))],
    ['in bulk', (buffer, items) => buffer.pushAll(items)],
    [
      'and awaited',
      (buffer, items) => items.map((n) => watch(buffer.pushAsync(n, { until: 'processed' }))),
    ],
  ])('sends 500 items written %s as five full batches at once', async (_, write) => {
    const call = manual();
    const { buffer, clock, batches } = queue({
      ...sticky,
      concurrency: 10,
      processor: call.processor,
    });
    write(buffer, range(500));
    await clock.settle();
    expect(batches()).toEqual(range(5).map((n) => range(100, n * 100)));
  });

  it('fills whole batches when every partition is due', async () => {
    const { buffer, clock, batches } = queue({ ...sticky, partitions: 3 });
    buffer.pushAll(range(1100));
    await clock.settle();
    expect(sizesOf(batches)).toEqual(Array(11).fill(100));
  });

  it('moves to the least loaded, past one that is stuck', async () => {
    const processor = (_, { partition }) => (partition === 0 ? fail() : undefined);
    const { buffer, clock } = queue({ ...sticky, partitions: 3, processor });
    for (let round = 0; round < 6; round++) await (buffer.pushAll(range(100)), clock.settle());
    expect(buffer.stats().processed).toBe(500);
  });
});

describe.each(KINDS)('flushOn.fullBatches in a $type', ({ make, write, idOf }) => {
  it('leaves the rest of a steady load for the next run', async () => {
    const { buffer, clock, batches } = make({ flushOn: { size: 100, fullBatches: true } });
    for (const id of range(306)) {
      write(buffer, id);
      if (id % 102 === 101) await clock.settle();
    }
    expect([sizesOf(batches), buffer.size()]).toEqual([[100, 100, 100], 6]);
    expect([...batches().flat(), ...buffer.dump()].map(idOf)).toEqual(range(306));
  });

  it("counts the rest's interval from its own first item", async () => {
    const call = manual();
    const options = { flushOn: { size: 2, fullBatches: true }, processor: call.processor };
    const { buffer, clock, calls } = make(options);
    for (const id of range(6)) {
      write(buffer, id);
      await clock.advance(100);
    }
    write(buffer, 6);
    await clock.advance(1000);
    for (let i = 0; i < 3; i++) await (call.succeed(), clock.settle());
    await clock.advance(10_000);
    expect(calls[3]).toMatchObject({ at: 5600, context: { trigger: 'interval', waitedMs: 5000 } });
  });

  it('leaves nothing behind a flush', async () => {
    const { buffer, clock } = make({ flushOn: { size: 2, fullBatches: true } });
    for (const id of range(3)) write(buffer, id);
    expect(await clock.until(buffer.flush())).toMatchObject({ processed: 3 });
    expect(clock.now()).toBe(0);
  });
});

it('leaves what makes no full batch by bytes, where a Map still merges into it', async () => {
  const flushOn = { bytes: 8, fullBatches: true };
  const options = { flushOn, processingBatchBytes: 10, sizeOf: ({ value }) => value };
  const { buffer, clock, batches } = map(options);
  buffer.putAll({ a: 4, b: 4, c: 4, d: 4, e: 4 });
  await clock.settle();
  buffer.put('e', 3);
  expect([sizesOf(batches), buffer.dump()]).toMatchObject([[2, 2], [{ key: 'e', value: 3 }]]);
  expect(buffer.stats().bytes).toBe(3);
});

it("does not put off the rest's interval for a write that merges", async () => {
  const flushOn = { size: 2, fullBatches: true };
  const { buffer, clock, calls } = map({ flushOn, capacityBytes: 1000 });
  buffer.pause();
  buffer.putAll({ a: 1, b: 1, c: 1 });
  await clock.advance(1000);
  buffer.put('a', 2);
  buffer.resume();
  await clock.advance(10_000);
  expect(calls[1]).toMatchObject({ at: 5000, context: { trigger: 'interval', waitedMs: 5000 } });
});

describe("until: 'result'", () => {
  async function resultsOf(processor) {
    const { buffer, clock } = queue({ processor });
    buffer.push(0);
    const writes = [3, 1, 2].map((item) => watch(buffer.pushAsync(item, { until: 'result' })));
    await clock.until(buffer.flush());
    expect(buffer.stats().processed).toBe(4);
    return writes.map(({ state, value }) => (state === 'resolved' ? value : { rejected: value }));
  }

  it('gives each writer its place, after a sort too', async () => {
    const idsOf = (batch) => batch.map((item) => `id ${item}`);
    expect(await resultsOf(idsOf)).toEqual(['id 3', 'id 1', 'id 2']);
    expect(await resultsOf(async (batch) => idsOf(batch.sort()))).toEqual(['id 3', 'id 1', 'id 2']);
  });

  it('rejects the one writer whose place holds an Error', async () => {
    const error = new RangeError('taken');
    const results = await resultsOf((batch) => batch.map((item) => (item === 1 ? error : item)));
    expect(results).toEqual([3, { rejected: error }, 2]);
  });

  it.each([[undefined], [[1]], [{ length: 4 }]])(
    'rejects all for a return of %j',
    async (value) => {
      const rejected = {
        code: 'BUFFER_NO_RESULT',
        message: expect.stringMatching(/was processed/),
      };
      expect(await resultsOf(() => value)).toMatchObject(Array(3).fill({ rejected }));
    },
  );

  it('gives the results of a retry after a partial failure', async () => {
    const error = new PartialBatchError([{ index: 2, error: new Error('busy') }]);
    const results = await resultsOf((batch) => (batch.length > 1 ? Promise.reject(error) : batch));
    const rejected = withCode('BUFFER_NO_RESULT');
    expect(results).toEqual([{ rejected }, 1, { rejected }]);
  });

  it('is for a Queue alone', async () => {
    const write = map().buffer.putAsync('k', 1, { until: 'result' });
    await expect(write).rejects.toEqual(withCode('BUFFER_UNSUPPORTED'));
  });
});

describe('linger', () => {
  const lingering = { until: 'processed', linger: true };

  it('lets awaited writes to one key merge until a trigger fires', async () => {
    const { buffer, clock, calls } = map({ processingIntervalMs: 400 });
    const writes = [];
    for (const n of range(100)) {
      writes.push(buffer.putAsync('k', n, lingering));
      await clock.advance(10);
    }
    await clock.until(Promise.all(writes));
    expect(calls.map(({ batch }) => batch[0].value)).toEqual([39, 79, 99]);
  });

  it.each([
    [{ processingIntervalMs: Infinity, flushOn: { size: 5 } }, lingering],
    [{}, { linger: true }],
  ])('is refused with %j and %j', async (options, write) => {
    const refusal = { code: 'BUFFER_UNSUPPORTED', message: expect.stringMatching(/linger needs/) };
    await expect(queue(options).buffer.pushAsync(1, write)).rejects.toMatchObject(refusal);
  });

  it('ends when an update takes its timer away', async () => {
    const { buffer, clock } = queue();
    const write = watch(buffer.pushAsync(1, lingering));
    buffer.updateOptions({ processingIntervalMs: Infinity });
    await clock.settle();
    expect(write.state).toBe('resolved');
  });
});

describe("flush({ until: 'attempted' })", () => {
  const attempted = { until: 'attempted' };

  it('cuts a backoff short, and settles after one more failure in each lane', async () => {
    const { buffer, clock, calls } = queue({
      ...{ partitions: 2, partitioner: 'roundRobin', processingBatchSize: 2 },
      retry: { initialDelayMs: 10_000 },
      processor: (_, { partition }) => partition === 0 && fail(),
    });
    buffer.pushAll(range(6));
    const counts = { deadLettered: 0, pending: 3 };
    expect(await clock.until(buffer.flush(attempted))).toMatchObject({ processed: 3, ...counts });
    expect(await clock.until(buffer.flush(attempted))).toMatchObject({ processed: 0, ...counts });
    expect([clock.now(), calls.filter(({ context }) => !context.partition).length]).toEqual([0, 2]);
  });

  it.each([
    ['an open breaker', { circuitBreaker: { breakThreshold: 1 }, processor: fail }],
    ['a hold', { processor: () => Promise.reject(new RetryAfterError(60_000)) }],
  ])('does not wait out %s', async (_, options) => {
    const { buffer, clock, calls } = queue(options);
    buffer.push(1);
    for (let i = 0; i < 3; i++) {
      expect(await clock.until(buffer.flush(attempted))).toMatchObject({ pending: 1 });
    }
    expect([clock.now(), calls.length]).toEqual([0, 1]);
  });

  it('has nothing pending once all is delivered', async () => {
    const { buffer, clock } = queue();
    buffer.pushAll(range(25));
    expect(await clock.until(buffer.flush(attempted))).toMatchObject({ processed: 25, pending: 0 });
  });
});

describe('pause()', () => {
  it('lets the call in progress end, starts no other, and keeps a flush waiting', async () => {
    const call = manual();
    const { buffer, clock, calls } = queue({ processingBatchSize: 1, processor: call.processor });
    buffer.pushAll([1, 2]);
    const flushed = watch(buffer.flush());
    await clock.settle();
    buffer.pause();
    call.succeed();
    await clock.advance(600_000);
    expect([calls.length, flushed.state, buffer.stats().paused]).toEqual([1, 'pending', true]);
    buffer.resume();
    await clock.settle().then(call.succeed);
    await clock.settle();
    expect([flushed.value.processed, buffer.stats().paused]).toEqual([2, undefined]);
  });

  it('holds back a call that was given its place in the same turn', async () => {
    const { buffer, clock, calls } = queue({
      groupBy: (id) => id,
      concurrency: new FiberPool({ maxFibers: 2 }),
      processor: () => buffer.pause(),
    });
    buffer.pushAll([1, 2]);
    void buffer.flush();
    await clock.settle();
    expect(calls).toHaveLength(1);
    buffer.resume();
    await clock.settle();
    expect(calls).toHaveLength(2);
  });

  it("takes writes up to capacity, merges a Map's, and ends at the stop", async () => {
    const { buffer, clock, batches } = map({ capacity: 2 });
    buffer.pause();
    for (const n of range(3)) await (buffer.putAll({ a: n, b: n }), clock.advance(10_000));
    expect(() => buffer.put('c', 0)).toThrow(withCode('BUFFER_FULL'));
    const stopped = buffer.stop();
    buffer.pause();
    await clock.until(stopped);
    expect(batches()).toMatchObject([[{ value: 2 }, { value: 2 }]]);
  });
});

it('latest() sees the newest value, whether it waits, is in flight or will be tried again', async () => {
  const { buffer, clock } = map({ processor: fail });
  buffer.put('k', 1);
  const flushed = buffer.flush();
  await clock.settle();
  expect([buffer.get('k'), buffer.latest('k'), buffer.latest('x', 0)]).toEqual([undefined, 1, 0]);
  await clock.until(flushed);
  expect(buffer.latest('k')).toBe(1);
  buffer.put('k', 2);
  expect(buffer.latest('k')).toBe(2);
});

describe('updateOptions({ concurrency })', () => {
  it('counts the calls in progress when it is lowered, and starts more when raised', async () => {
    const call = manual();
    const spread = { partitions: 4, partitioner: 'roundRobin', flushOn: { size: 1 } };
    const { buffer, clock } = queue({ ...spread, processor: call.processor });
    buffer.pushAll(range(12));
    await clock.settle();
    buffer.updateOptions({ concurrency: 2 });
    const running = [];
    for (let i = 0; i < 3; i++)
      running.push(await (call.succeed(), clock.settle()).then(() => call.pending.length));
    buffer.updateOptions({ concurrency: 3 });
    await clock.settle();
    expect([...running, call.pending.length]).toEqual([3, 2, 2, 3]);
  });

  it('is refused for a shared pool', () => {
    const { buffer } = queue({ concurrency: new FiberPool({ maxFibers: 1 }) });
    expect(() => buffer.updateOptions({ concurrency: 2 })).toThrow(/concurrency cannot be changed/);
  });
});

it('waits for room for as long as it takes with timeoutMs: Infinity', async () => {
  const call = manual();
  const options = { capacity: 1, processingTimeoutMs: 2 ** 31 - 1, processor: call.processor };
  const { buffer, clock } = queue(options);
  buffer.push(1);
  buffer.pause();
  const write = watch(buffer.pushAsync(2, { timeoutMs: Infinity }));
  await clock.advance(2 ** 32);
  buffer.resume();
  await clock.settle().then(call.succeed);
  await clock.settle();
  expect(write.state).toBe('resolved');
});
