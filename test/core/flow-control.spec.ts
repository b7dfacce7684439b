import { NonRetryableError, PartialBatchError, RateLimitedError } from '../../lib/core/index.js';
import {
  CircuitBreaker,
  FiberPool,
  LeakyBucketRateLimiter,
  RateLimiterManager,
  TokenBucketRateLimiter,
} from '../../lib/flow/index.js';
import { FakeClock } from '../support/fake-clock.js';
import { fail, hang, manual, queue, range } from './harness.js';

const spread = { partitions: 4, partitioner: 'roundRobin', flushOn: { size: 1 } };

describe('flow control in a buffer', () => {
  it('keeps to concurrency', async () => {
    const sink = manual();
    const { buffer, clock, batches } = queue({
      ...spread,
      concurrency: 2,
      processor: sink.processor,
    });
    buffer.pushAll(range(4));
    await clock.settle();
    expect(batches()).toEqual([[0], [1]]);
    sink.succeed();
    await clock.settle();
    expect(batches()).toEqual([[0], [1], [2]]);
  });

  it("shares a pool between buffers, outside the pool's limits on waiting", async () => {
    const clock = new FakeClock();
    const sink = manual();
    const concurrency = new FiberPool({ maxFibers: 1, maxWaits: 1, defaultWaitTimeout: 1, clock });
    const pair = [0, 1].map(() =>
      queue({ ...spread, clock, concurrency, processor: sink.processor }),
    );
    for (const { buffer } of pair) buffer.pushAll(range(4));
    for (let i = 0; i < 8; i++) {
      await clock.advance(100);
      expect(sink.pending).toHaveLength(1);
      sink.succeed();
    }
    await clock.settle();
    expect(pair.map(({ buffer }) => buffer.stats())).toMatchObject(
      Array(2).fill({ processed: 4, retries: 0 }),
    );
  });

  it.each([
    [
      (clock) => new TokenBucketRateLimiter({ capacity: 2, refillIntervalMs: 100, clock }),
      [0, 0, 100, 200],
    ],
    [
      (clock) => new LeakyBucketRateLimiter({ capacity: 1, leakIntervalMs: 100, clock }),
      [0, 100, 200, 300],
    ],
  ])('makes each call wait for rateLimit (case %#)', async (limiter, times) => {
    const clock = new FakeClock();
    const { buffer, calls, batches } = queue({ ...spread, clock, rateLimit: limiter(clock) });
    buffer.pushAll(range(4));
    await clock.until(buffer.flush());
    expect(calls.map(({ at }) => at)).toEqual(times);
    expect(batches().flat()).toEqual(range(4));
  });

  it('spends no attempts while the breaker is open, then lets one call through at a time', async () => {
    const sink = manual();
    const circuitBreaker = { breakThreshold: 1, cooldownTimeMs: 10_000, warmupThreshold: 2 };
    const { buffer, clock, calls } = queue({
      ...spread,
      circuitBreaker,
      processor: sink.processor,
    });
    const states = [];
    buffer.on('breaker', ({ state }) => states.push(state));
    buffer.push(0);
    await clock.settle();
    sink.fail();
    await clock.settle();
    buffer.pushAll([1, 2, 3]);
    await clock.advance(9999);
    expect([calls.length, buffer.stats().breaker]).toEqual([1, 'open']);
    for (const atOnce of [1, 1, 2]) {
      await clock.advance(1);
      expect(sink.pending).toHaveLength(atOnce);
      sink.succeed();
    }
    expect(states).toEqual(['open', 'halfOpen', 'closed']);
    expect(Math.max(...calls.map(({ context }) => context.attempt))).toBe(2);
  });

  it('makes no call that was waiting for concurrency when the breaker opened', async () => {
    const options = {
      ...spread,
      concurrency: 1,
      circuitBreaker: { breakThreshold: 1 },
      processor: fail,
    };
    const { buffer, clock, calls } = queue(options);
    buffer.pushAll(range(4));
    await clock.advance(1000);
    expect(calls).toHaveLength(1);
  });

  it.each([new NonRetryableError(), new PartialBatchError([{ index: 0, error: new Error() }])])(
    'does not count %p against the breaker',
    async (error) => {
      const { buffer, clock } = queue({
        circuitBreaker: { breakThreshold: 1 },
        processor: () => Promise.reject(error),
      });
      const opened = jest.fn();
      buffer.on('breaker', opened);
      buffer.push(1);
      expect(await clock.until(buffer.flush())).toMatchObject({ deadLettered: 1 });
      expect(opened).not.toHaveBeenCalled();
    },
  );

  it('refuses the tenant that is over its rate, and no other', async () => {
    const clock = new FakeClock();
    const create = () => new TokenBucketRateLimiter({ capacity: 2, refillIntervalMs: 100, clock });
    const admission = { limiter: new RateLimiterManager({ create, clock }), key: (item) => [item] };
    const { buffer } = queue({ clock, admission });
    buffer.pushAll(['a', 'a']);
    expect(() => buffer.push('a')).toThrow(RateLimitedError);
    await expect(buffer.pushAsync('a')).rejects.toMatchObject({ retryAfterMs: 100 });
    expect(buffer.push('b')).toBe(true);
    await clock.advance(100);
    expect(buffer.push('a')).toBe(true);
    expect(buffer.stats()).toMatchObject({ written: 4, rejected: 2 });
  });

  it.each([
    ['concurrency', () => ({ concurrency: 1, processor: hang })],
    [
      'rateLimit',
      (clock) => ({
        rateLimit: new TokenBucketRateLimiter({
          capacity: 1,
          initialTokens: 0,
          refillIntervalMs: 1e6,
          clock,
        }),
      }),
    ],
    [
      'circuitBreaker',
      (clock) => ({
        circuitBreaker: new CircuitBreaker({ breakThreshold: 1, clock }),
        processor: fail,
      }),
    ],
    [
      'awaitAborted',
      () => ({ retry: { awaitAborted: true }, processingTimeoutMs: 10, processor: hang }),
    ],
  ])('does not let %s hold a stop past its deadline', async (_, optionsOf) => {
    const clock = new FakeClock();
    const { buffer } = queue({ ...spread, clock, ...optionsOf(clock) });
    buffer.pushAll(range(4));
    const { undelivered } = await clock.until(buffer.stop({ timeoutMs: 500 }));
    expect([clock.now(), undelivered]).toEqual([500, range(4)]);
  });
});
