import { RateLimitedError, TokenBucketRateLimiter } from '../../lib/flow/index.js';
import { FakeClock } from '../support/fake-clock.js';
import { drain, thrownBy } from './helpers.js';

function setUp(options = {}) {
  const clock = new FakeClock();
  const bucket = new TokenBucketRateLimiter({
    capacity: 3,
    refillIntervalMs: 100,
    clock,
    ...options,
  });
  return { clock, bucket };
}

describe('TokenBucketRateLimiter', () => {
  it('allows a burst of capacity, then says when to come back, with no timer', () => {
    const { clock, bucket } = setUp();
    for (let i = 0; i < 3; i++) bucket.challenge();
    clock.time = 30;
    const error = thrownBy(() => bucket.challenge());
    expect(error).toBeInstanceOf(RateLimitedError);
    expect(error.retryAfterMs).toBe(70);
    expect(bucket.tryAcquire()).toBe(70);
    expect(clock.timers.size).toBe(0);
  });

  it('keeps the part of a token that was earned between calls', () => {
    const { clock, bucket } = setUp({ initialTokens: 0 });
    let taken = 0;
    for (clock.time = 0; clock.time <= 7000; clock.time += 70) taken += drain(bucket);
    expect(taken).toBe(70);
  });

  it('saves up no more than capacity, not even part of a token', () => {
    const { clock, bucket } = setUp();
    clock.time = 1_000_099;
    expect(drain(bucket)).toBe(3);
    expect(bucket.tryAcquire()).toBe(100);
  });

  it('is blocking when empty and idle when full, and asking takes nothing', () => {
    const { clock, bucket } = setUp({ initialTokens: 0 });
    const at = (time) => ((clock.time = time), [bucket.isBlocking(), bucket.isIdle()]);
    expect([at(99), at(100), at(299), at(300)]).toEqual([
      [true, false],
      [false, false],
      [false, false],
      [false, true],
    ]);
  });

  it('starts again from initialTokens on reset', () => {
    const { clock, bucket } = setUp({ initialTokens: 2 });
    drain(bucket);
    clock.time = 50;
    bucket.reset();
    expect(drain(bucket)).toBe(2);
    expect(bucket.tryAcquire()).toBe(100);
  });

  it('refills many times in a millisecond', () => {
    const { clock, bucket } = setUp({ capacity: 100, refillIntervalMs: 0.1, initialTokens: 0 });
    let taken = 0;
    for (clock.time = 1; clock.time <= 1000; clock.time++) taken += drain(bucket);
    expect(taken).toBe(10_000);
  });

  it.each([0, 0.1, 1e9 + 0.3])('always has a token after the wait it advised, from %d', (start) => {
    for (const refillIntervalMs of [0.1, 1.1, 1000 / 3, 1000 / 7]) {
      const { clock, bucket } = setUp({ refillIntervalMs });
      clock.time = start;
      const refusals = Array.from({ length: 2000 }, () => {
        drain(bucket);
        clock.time += bucket.tryAcquire();
        return bucket.tryAcquire();
      });
      expect(refusals.filter((waitMs) => waitMs !== 0)).toEqual([]);
    }
  });
});
