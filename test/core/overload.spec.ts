import { BufferFullError, NonRetryableError } from '../../lib/core/index.js';
import { hang, manual, queue, range, watch, withCode } from './harness.js';

describe('a full buffer', () => {
  it.each([
    ['capacity', { capacity: 2 }],
    ['capacityBytes', { capacityBytes: 2 }],
  ])('rejects a write over %s, counting what is in flight', async (limit, options) => {
    const { buffer, clock } = queue({ ...options, processor: hang });
    buffer.push('a');
    await clock.settle();
    buffer.push('b');
    expect(() => buffer.push('c')).toThrow(BufferFullError);
    expect(() => buffer.push('c')).toThrow(expect.objectContaining({ code: 'BUFFER_FULL', limit }));
    expect(buffer.stats()).toMatchObject({ written: 2, rejected: 2, inFlight: 1, full: true });
  });

  it('with dropNewest, counts, emits and sums up each drop', async () => {
    const { buffer, clock, logs } = queue({ capacity: 2, overflow: 'dropNewest', processor: hang });
    const drops = [];
    buffer.on('drop', (event) => drops.push(event));
    expect(buffer.pushAll(range(3))).toBe(2);
    for (const n of range(50, 3)) expect(buffer.push(n)).toBe(false);
    await clock.advance(10_000);
    buffer.push(53);
    await clock.settle();
    buffer.push(54);
    await clock.settle();
    expect(drops.map(({ item }) => item)).toEqual(range(53, 2));
    expect(drops[0]).toEqual({ buffer: 'test', partition: 0, item: 2, reason: 'dropNewest' });
    expect(logs.map((line) => /dropped (\d+)/.exec(line)[1])).toEqual(['51', '1']);
    expect(buffer.stats().dropped).toBe(53);
  });

  it('with dropOldest, drops the oldest of all partitions', () => {
    const { buffer } = queue({ partitions: 7, capacity: 100, overflow: 'dropOldest' });
    for (const n of range(5000)) expect(buffer.push(n)).toBe(true);
    expect(buffer.dump().sort((a, b) => a - b)).toEqual(range(100, 4900));
  });

  it('with dropOldest, spares the batch at the processor but not the rest of its run', async () => {
    const sink = manual();
    const { buffer, clock, batches } = queue({
      capacity: 4,
      processingBatchSize: 2,
      overflow: 'dropOldest',
      processor: sink.processor,
    });
    buffer.pushAll(range(4));
    await clock.settle();
    buffer.pushAll([4, 5, 6]);
    sink.succeed();
    await clock.settle();
    expect(batches()).toEqual([
      [0, 1],
      [5, 6],
    ]);
  });

  it('with dropOldest, gives up nothing for a write that still would not fit', async () => {
    const options = {
      capacityBytes: 10,
      sizeOf: (n) => n,
      overflow: 'dropOldest',
      processor: hang,
    };
    const { buffer, clock } = queue(options);
    buffer.push(6);
    await clock.settle();
    buffer.pushAll([1, 1, 2]);
    expect(buffer.push(5)).toBe(false);
    expect(buffer.dump()).toEqual([1, 1, 2]);
    expect(buffer.push(2)).toBe(true);
    expect(buffer.dump()).toEqual([2, 2]);
    expect(() => buffer.push(11)).toThrow(withCode('BUFFER_ITEM_TOO_LARGE'));
  });
});

describe('an awaitable write', () => {
  async function full(options = {}) {
    const sink = manual();
    const made = queue({ capacity: 1, processor: sink.processor, ...options });
    made.buffer.push('first');
    await made.clock.settle();
    return { ...made, sink };
  }

  it('waits for room, first come first served', async () => {
    const { buffer, clock, sink, batches } = await full();
    const writes = ['a', 'b', 'c'].map((item) => watch(buffer.pushAsync(item)));
    sink.succeed();
    await clock.settle();
    expect(writes.map(({ state }) => state)).toEqual(['resolved', 'pending', 'pending']);
    for (let i = 0; i < 2; i++) {
      sink.succeed();
      await clock.settle();
    }
    expect(batches().flat()).toEqual(['first', 'a', 'b', 'c']);
  });

  it('is not starved by smaller writes', async () => {
    const { buffer, clock, batches } = queue({ capacityBytes: 10, sizeOf: (n) => n });
    buffer.push(2);
    const large = buffer.pushAsync(9);
    expect(() => buffer.push(1)).toThrow(/earlier writes wait/);
    await clock.until(large);
    expect([clock.now(), batches()]).toEqual([0, [[2], [9]]]);
  });

  it('never lands after its timeout or abort', async () => {
    const { buffer, clock, sink } = await full();
    const controller = new AbortController();
    const late = watch(buffer.pushAsync('late'));
    const aborted = watch(buffer.pushAsync('aborted', { signal: controller.signal }));
    controller.abort();
    await clock.advance(5000);
    sink.succeed();
    await clock.settle();
    expect([late.value.code, aborted.value.code]).toEqual(['BUFFER_TIMEOUT', 'BUFFER_ABORTED']);
    expect(buffer.stats()).toMatchObject({ written: 1, rejected: 2, waiters: 0 });
  });

  it('is refused past maxWaiters, and at a stop', async () => {
    const { buffer } = await full({ maxWaiters: 1 });
    const waiting = buffer.pushAsync('a');
    await expect(buffer.pushAsync('b')).rejects.toMatchObject({
      code: 'BUFFER_FULL',
      limit: 'maxWaiters',
    });
    void buffer.stop();
    await expect(waiting).rejects.toEqual(withCode('BUFFER_CLOSED'));
  });

  it("with until: 'processed', shares one commit without waiting out the interval", async () => {
    const sink = manual();
    const { buffer, clock, batches } = queue({ processor: sink.processor });
    const write = (n) => watch(buffer.pushAsync(n, { until: 'processed', timeoutMs: 1 }));
    const first = [write(0), write(1)];
    await clock.advance(100);
    const second = [write(2), write(3)];
    sink.succeed();
    await clock.settle();
    expect(batches()).toEqual([range(2), range(2, 2)]);
    expect([...first, ...second].map(({ state }) => state)).toEqual([
      'resolved',
      'resolved',
      'pending',
      'pending',
    ]);
  });

  it.each([
    ['deadLettered', () => {}],
    ['removed', (buffer) => buffer.clear()],
    ['dropped', (buffer) => buffer.push(2)],
  ])("with until: 'processed', rejects if the item is %s", async (outcome, act) => {
    const processor = () => Promise.reject(new NonRetryableError());
    const { buffer, clock } = queue({ capacity: 1, overflow: 'dropOldest', processor });
    const write = buffer.pushAsync(1, { until: 'processed' });
    act(buffer);
    await expect(clock.until(write)).rejects.toMatchObject({
      code: 'BUFFER_ITEM_NOT_PROCESSED',
      outcome,
    });
  });

  it('leaves an accepted item in the buffer when its signal aborts', async () => {
    const { buffer, clock } = queue();
    const controller = new AbortController();
    const write = buffer.pushAsync(1, { until: 'processed', signal: controller.signal });
    controller.abort();
    await expect(write).rejects.toEqual(withCode('BUFFER_ABORTED'));
    await clock.settle();
    expect(buffer.stats().processed).toBe(1);
  });

  it("refuses until: 'durable' with no journal or transport", async () => {
    const { buffer } = queue();
    await expect(buffer.pushAsync(1, { until: 'durable' })).rejects.toThrow(
      /needs the journal or transport/,
    );
    expect(buffer.stats()).toMatchObject({ written: 0, rejected: 1 });
  });
});
