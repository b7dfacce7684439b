import { NonRetryableError, PartialBatchError } from '../../lib/core/index.js';
import { fail, hang, manual, queue, range, withCode } from './harness.js';

const refuse = () => Promise.reject(new NonRetryableError());

describe('a failed batch', () => {
  it('is retried with the same items and id, ahead of later ones', async () => {
    const { buffer, clock, calls, batches } = queue({
      processingBatchSize: 2,
      processor: (batch, context) => {
        const isFirst = batch[0] === 0 && context.attempt < 3;
        batch.length = 0;
        if (isFirst) throw 'not even an error';
      },
    });
    buffer.pushAll(range(3));
    await clock.until(buffer.flush());
    expect(batches()).toEqual([[0, 1], [0, 1], [0, 1], [2]]);
    expect(calls.map(({ context }) => context.attempt)).toEqual([1, 2, 3, 1]);
    expect(new Set(calls.map(({ context }) => context.id)).size).toBe(2);
    expect(buffer.stats()).toMatchObject({ processed: 3, retries: 2, retrying: 0 });
  });

  it.each([
    [0, [0, 100, 300, 600, 900]],
    [1, [0, 50, 150, 300, 450]],
  ])('backs off exponentially up to the limit (jitter %d)', async (draw, times) => {
    const retry = { attempts: 5, maxDelayMs: 300 };
    const { buffer, clock, calls } = queue({ retry, random: () => draw, processor: fail });
    buffer.push('x');
    const flushed = buffer.flush();
    await clock.settle();
    expect(buffer.stats().retrying).toBe(1);
    await clock.until(flushed);
    expect(calls.map(({ at }) => at)).toEqual(times);
    expect(await buffer.deadLetters()).toMatchObject([
      {
        item: 'x',
        error: new Error('down'),
        attempts: 5,
        partition: 0,
        reason: 'exhausted',
        batchId: calls[0].context.id,
      },
    ]);
  });

  it.each([
    ['NonRetryableError', { processor: refuse }, 1],
    ['a false isRetryable', { processor: fail, retry: { isRetryable: () => false } }, 1],
    ['an isRetryable that throws', { processor: fail, retry: { isRetryable: (e) => e.a.b } }, 10],
  ])('with %s, is tried as often as that allows', async (_, options, attempts) => {
    const { buffer, clock, calls } = queue(options);
    buffer.push(1);
    expect(await clock.until(buffer.flush())).toMatchObject({ deadLettered: 1 });
    expect(calls).toHaveLength(attempts);
  });

  it('survives an error that throws when it is read', async () => {
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    const { buffer, clock } = queue({
      retry: { attempts: 2 },
      processor: () => Promise.reject(proxy),
    });
    buffer.push(1);
    expect(await clock.until(buffer.flush())).toMatchObject({ deadLettered: 1 });
  });
});

describe('a call that outlasts processingTimeoutMs', () => {
  it('is aborted and retried, and its late answer ignored', async () => {
    const sink = manual();
    const { buffer, clock, calls } = queue({ processingTimeoutMs: 50, processor: sink.processor });
    buffer.push(1);
    await clock.advance(5150);
    expect(calls[0].context.signal.reason).toEqual(withCode('BUFFER_PROCESSING_TIMEOUT'));
    expect(calls[1].context.signal.aborted).toBe(false);
    sink.succeed();
    await clock.settle();
    expect(buffer.stats()).toMatchObject({ processed: 0, inFlight: 1 });
  });

  it('has the whole time, however long the batches before it took', async () => {
    const sink = manual();
    const { buffer, clock, calls } = queue({
      flushOn: { size: 1 },
      processingTimeoutMs: 50,
      processor: sink.processor,
    });
    buffer.pushAll([1, 2]);
    await clock.advance(40);
    sink.succeed();
    await clock.advance(49);
    expect(calls[1].context.signal.aborted).toBe(false);
    await clock.advance(1);
    expect(calls[1].context.signal.aborted).toBe(true);
  });

  it('holds the partition with awaitAborted', async () => {
    const sink = manual();
    const { buffer, clock, calls } = queue({
      processingTimeoutMs: 50,
      retry: { awaitAborted: true },
      processor: sink.processor,
    });
    buffer.push(1);
    await clock.advance(100_000);
    expect(calls).toHaveLength(1);
    sink.fail();
    await clock.advance(100);
    expect(calls).toHaveLength(2);
  });
});

describe('isolation', () => {
  it('finds one bad item in 1,000 with about 20 calls, and keeps the rest in order', async () => {
    const stored = [];
    const { buffer, clock, calls } = queue({
      processingBatchSize: 1000,
      retry: { isolate: true },
      processor: (batch) => (batch.includes(637) ? refuse() : stored.push(...batch)),
    });
    buffer.pushAll(range(1000));
    await clock.until(buffer.flush());
    expect(stored).toEqual(range(1000).filter((n) => n !== 637));
    expect(calls.length).toBeLessThanOrEqual(21);
    expect(new Set(calls.map(({ context }) => context.id)).size).toBe(calls.length);
    expect(await buffer.deadLetters()).toMatchObject([{ item: 637, reason: 'nonRetryable' }]);
  });

  it.each([
    ['an outage', { processor: fail, retry: { isolate: true, attempts: 2 } }],
    ['a timeout', { processor: hang, retry: { isolate: true, isRetryable: () => false } }],
  ])('never splits a batch for %s', async (_, options) => {
    const { buffer, clock, batches } = queue(options);
    buffer.pushAll(range(4));
    expect(await clock.until(buffer.flush())).toMatchObject({ deadLettered: 4 });
    expect(new Set(batches().map((batch) => batch.length))).toEqual(new Set([4]));
  });
});

describe('PartialBatchError', () => {
  it('retries only the failed items, under a new id and before any later batch', async () => {
    const [busy, bad] = [new Error('busy'), new NonRetryableError()];
    const { buffer, clock, calls, batches } = queue({
      processingBatchSize: 4,
      processor: (batch) => {
        if (batch.length < 4) return;
        throw new PartialBatchError([
          { index: 3, error: busy },
          { index: 2, error: bad },
          { index: 0, error: busy },
        ]);
      },
    });
    buffer.pushAll(range(5));
    expect(await clock.until(buffer.flush())).toMatchObject({ processed: 4, deadLettered: 1 });
    expect(batches()).toEqual([range(4), [0, 3], [4]]);
    expect(calls[1].context.attempt).toBe(2);
    expect(calls[1].context.id).not.toBe(calls[0].context.id);
    expect(await buffer.deadLetters()).toMatchObject([{ item: 2, error: bad }]);
  });

  it.each([
    [[{ index: 2 }]],
    [[{ index: -1 }]],
    [[{ index: 0.5 }]],
    [[{ index: '0' }]],
    [[null]],
    [7],
  ])('fails the whole batch for %j', async (failures) => {
    const { buffer, clock, batches } = queue({
      retry: { attempts: 2 },
      processor: () => Promise.reject(new PartialBatchError(failures)),
    });
    buffer.pushAll([0, 1]);
    expect(await clock.until(buffer.flush())).toMatchObject({ processed: 0, deadLettered: 2 });
    expect(batches()).toEqual([range(2), range(2)]);
  });
});

describe('dead letters', () => {
  it('go to the handler, which is awaited', async () => {
    const handler = manual();
    const { buffer, clock } = queue({
      flushOn: { size: 2 },
      processor: refuse,
      onDeadLetter: handler.processor,
    });
    buffer.pushAll([1, 2]);
    await clock.settle();
    expect(buffer.stats()).toMatchObject({ inFlight: 2, deadLettered: 0 });
    handler.succeed();
    await clock.settle();
    expect(buffer.stats()).toMatchObject({ inFlight: 0, deadLettered: 2, parked: 0 });
  });

  it.each([
    ['is absent', undefined],
    ['hangs', hang],
    ['spoils them and throws', (letters) => Promise.reject((letters.pop().item = 'spoilt'))],
  ])('are parked, with an error logged, when the handler %s', async (_, onDeadLetter) => {
    const { buffer, clock, logs } = queue({ processor: refuse, onDeadLetter });
    buffer.push(1);
    await clock.until(buffer.flush());
    expect(await buffer.deadLetters()).toMatchObject([{ item: 1 }]);
    expect(logs.at(-1)).toMatch(/gave up on 1 item .* parked/);
  });

  it('hold capacity until they are redriven or cleared, and the error says so', async () => {
    let isDown = true;
    const { buffer, clock, batches } = queue({ capacity: 2, processor: () => isDown && refuse() });
    buffer.pushAll([1, 2]);
    await clock.settle();
    expect(() => buffer.push(3)).toThrow(/2 parked dead letters/);
    expect(await buffer.redrive()).toBe(2);
    await clock.settle();
    expect(await buffer.clearDeadLetters()).toBe(2);
    buffer.push(3);
    await clock.settle();
    isDown = false;
    await buffer.redrive();
    await clock.settle();
    expect(batches()).toEqual([[1, 2], [1, 2], [3], [3]]);
    expect(buffer.stats()).toMatchObject({ written: 6, deadLettered: 5, processed: 1, parked: 0 });
  });

  it('are logged with the place that threw, even if the message looks like one', async () => {
    const { buffer, clock, logs } = queue({
      retry: { attempts: 2 },
      processor: function insertRows([item]) {
        throw new Error(`bad\n    at ${item} (a.js:1:1)`);
      },
    });
    buffer.push('secret');
    await clock.until(buffer.flush());
    expect(logs).toEqual(Array(2).fill(expect.stringMatching(/Thrown at .*failure\.spec\.ts:\d+/)));
    expect(logs.join()).not.toMatch(/secret/);
  });

  it("are logged at a limited rate, and without the items' content", async () => {
    const { buffer, clock, logs } = queue({
      processingBatchSize: 1,
      retry: { attempts: 2, initialDelayMs: 1 },
      processor: ([item]) =>
        Promise.reject(Object.assign(new TypeError(`bad ${item}`), { code: '22P02' })),
    });
    buffer.pushAll(Array(100).fill('secret'));
    await clock.until(buffer.flush());
    expect(logs).toHaveLength(2);
    await clock.until(buffer.stop());
    expect(logs.join()).toMatch(/gave up on 99 items \(exhausted: TypeError 22P02\)/);
    expect(logs.join()).not.toMatch(/secret/);
  });
});
