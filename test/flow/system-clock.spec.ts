import { sleep } from '../../lib/flow/clock/sleep.js';
import { systemClock } from '../../lib/flow/clock/system-clock.js';
import { DebounceController, TokenBucketRateLimiter } from '../../lib/flow/index.js';

describe('the default clock', () => {
  beforeEach(() => jest.useFakeTimers());
  afterEach(() => jest.useRealTimers());

  it("is moved by a test runner's fake timers", () => {
    const fn = jest.fn();
    new DebounceController({ function: fn, delayMs: 100 }).schedule();
    jest.advanceTimersByTime(100);
    expect(fn).toHaveBeenCalledTimes(1);
  });

  it('is not moved by a change of the date', () => {
    const bucket = new TokenBucketRateLimiter({ capacity: 1, refillIntervalMs: 100 });
    bucket.challenge();
    jest.setSystemTime(Date.now() + 3_600_000);
    expect(bucket.tryAcquire()).toBe(100);
  });

  it("does not fire at once for a wait that Node's timers cannot hold", () => {
    const fn = jest.fn();
    systemClock.setTimer(fn, 30 * 86_400_000);
    jest.advanceTimersByTime(86_400_000);
    expect(fn).not.toHaveBeenCalled();
  });

  it('ends a sleep on abort, and leaves no timer', async () => {
    const controller = new AbortController();
    const sleeping = sleep(systemClock, 1000, controller.signal);
    expect(jest.getTimerCount()).toBe(1);
    controller.abort();
    await sleeping;
    expect(jest.getTimerCount()).toBe(0);
  });
});
