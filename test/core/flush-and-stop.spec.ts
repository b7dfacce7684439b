import { asyncDispose } from '../../lib/core/runtime/runtime.js';
import { fail, hang, manual, queue, range, watch, withCode } from './harness.js';

describe('flush', () => {
  it("reports the outcomes and the processor's results", async () => {
    const { buffer, clock } = queue({
      processingBatchSize: 2,
      retry: { attempts: 1 },
      processor: (batch) => (batch.includes(2) ? fail() : batch.length),
    });
    buffer.pushAll(range(5));
    expect(await clock.until(buffer.flush())).toEqual({
      processed: 3,
      deadLettered: 2,
      results: [2, 1],
      parked: 2,
    });
  });

  it('calls no processor for an empty buffer', async () => {
    const { buffer, calls } = queue();
    expect(await buffer.flush()).toEqual({ processed: 0, deadLettered: 0, results: [] });
    expect(calls).toEqual([]);
  });

  it('waits for a batch that was already in flight', async () => {
    const sink = manual();
    const { buffer, clock } = queue({ flushOn: { size: 1 }, processor: sink.processor });
    buffer.push(1);
    await clock.settle();
    const flush = watch(buffer.flush());
    await clock.advance(1000);
    expect(flush.state).toBe('pending');
    sink.succeed('ok');
    await clock.settle();
    expect(flush.value).toEqual({ processed: 1, deadLettered: 0, results: ['ok'] });
  });

  it('does not wait for later writes, even those of the same run', async () => {
    const { buffer, clock } = queue({
      processingBatchSize: 1,
      processor: ([n]) => (n === 0 ? undefined : hang()),
    });
    buffer.push(0);
    const flush = watch(buffer.flush());
    buffer.pushAll([1, 2]);
    await clock.settle();
    expect(flush.value).toMatchObject({ processed: 1 });
  });

  it('settles when what it waits for is cleared', async () => {
    const { buffer } = queue();
    buffer.push(1);
    const flushed = buffer.flush();
    buffer.clear();
    buffer.push(2);
    expect(await flushed).toMatchObject({ processed: 0 });
  });

  it('takes one partition', async () => {
    const { buffer, clock, batches } = queue({ partitions: 2, partitioner: 'roundRobin' });
    buffer.pushAll(range(4));
    await clock.until(buffer.flush({ partition: 1 }));
    expect(batches()).toEqual([[1, 3]]);
    await expect(buffer.flush({ partition: 2 })).rejects.toEqual(
      withCode('BUFFER_INVALID_OPTIONS'),
    );
  });

  it('ends the wait, but not the delivery, on a timeout or an abort', async () => {
    const sink = manual();
    const { buffer, clock } = queue({ processor: sink.processor });
    const controller = new AbortController();
    buffer.push(1);
    const aborted = watch(buffer.flush({ signal: controller.signal }));
    await expect(clock.until(buffer.flush({ timeoutMs: 10 }))).rejects.toEqual(
      withCode('BUFFER_TIMEOUT'),
    );
    controller.abort('enough');
    sink.succeed();
    await clock.settle();
    expect(aborted.value).toMatchObject({ code: 'BUFFER_ABORTED', cause: 'enough' });
    expect(buffer.stats().processed).toBe(1);
    await expect(buffer.flush({ signal: controller.signal })).rejects.toEqual(
      withCode('BUFFER_ABORTED'),
    );
  });
});

describe('stop', () => {
  it('refuses new writes, and drains in order with retries', async () => {
    const { buffer, clock, batches } = queue({
      processingBatchSize: 2,
      processor: ([n], { attempt }) => (n === 0 && attempt === 1 ? fail() : undefined),
    });
    buffer.pushAll(range(3));
    const stopped = buffer.stop();
    expect(buffer.stats().state).toBe('stopping');
    expect(() => buffer.push(3)).toThrow(withCode('BUFFER_CLOSED'));
    await expect(buffer.pushAsync(3)).rejects.toEqual(withCode('BUFFER_CLOSED'));
    expect(await clock.until(stopped)).toEqual({ processed: 3, deadLettered: 0, undelivered: [] });
    expect(batches()).toEqual([[0, 1], [0, 1], [2]]);
    expect(buffer.stats()).toMatchObject({ state: 'stopped', rejected: 2 });
    expect(await buffer.flush()).toMatchObject({ processed: 0 });
  });

  it('gives up at the deadline, and reports all that is left', async () => {
    const sink = manual();
    const onDeadLetter = jest.fn();
    const { buffer, clock, calls } = queue({
      flushOn: { size: 2 },
      processor: sink.processor,
      onDeadLetter,
    });
    buffer.pushAll(range(3));
    await clock.settle();
    buffer.push(3);
    const flush = watch(buffer.flush());
    const result = await clock.until(buffer.stop({ timeoutMs: 500 }));
    expect([clock.now(), result]).toEqual([
      500,
      { processed: 0, deadLettered: 4, undelivered: range(4) },
    ]);
    expect(calls[0].context.signal.aborted).toBe(true);
    expect(onDeadLetter.mock.calls.flat(2)).toMatchObject(
      [1, 1, 0, 0].map((attempts, item) => ({ item, attempts, reason: 'shutdown', partition: 0 })),
    );
    expect(flush.value).toMatchObject({ deadLettered: 4 });

    sink.succeed();
    await clock.settle();
    expect(buffer.stats()).toMatchObject({ processed: 0, deadLettered: 4, inFlight: 0 });
  });

  it('gives a hanging handler one second past the deadline, then parks and logs', async () => {
    const { buffer, clock, logs } = queue({ processor: hang, onDeadLetter: hang });
    buffer.push(1);
    await clock.until(buffer.stop({ timeoutMs: 500 }));
    expect(clock.now()).toBe(1500);
    expect(await buffer.deadLetters()).toMatchObject([{ item: 1 }]);
    expect(logs.join()).toMatch(/stopped with 1 parked dead letter/);
  });

  it('cuts a long backoff short, and tries again before the deadline', async () => {
    let isDown = true;
    const { buffer, clock } = queue({
      retry: { attempts: Infinity },
      processor: () => isDown && fail(),
    });
    buffer.push(1);
    await clock.advance(100_000);
    const stopped = buffer.stop({ timeoutMs: 4000 });
    await clock.advance(1000);
    isDown = false;
    expect(await clock.until(stopped)).toMatchObject({ processed: 1 });
  });

  it('gives every caller one result, at the earliest deadline', async () => {
    const { buffer, clock } = queue({ processor: hang });
    buffer.push(1);
    const [first, second] = await clock.until(
      Promise.all([buffer.stop(), buffer.stop({ timeoutMs: 9 })]),
    );
    expect(clock.now()).toBe(9);
    expect(second).toBe(first);
    expect(await buffer.stop()).toBe(first);
  });

  it('is what disposing does', async () => {
    const { buffer, clock } = queue();
    buffer.push(1);
    await clock.until(buffer[asyncDispose]());
    expect(buffer.stats()).toMatchObject({ state: 'stopped', processed: 1 });
  });
});
