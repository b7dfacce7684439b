import { CountingRateLimiter, SlideWindowCounter } from '../../lib/flow/index.js';
import { FakeClock } from '../support/fake-clock.js';
import { drain, thrownBy, throwing } from './helpers.js';

let clock;
beforeEach(() => (clock = new FakeClock()));

describe('SlideWindowCounter', () => {
  it('counts 30 seconds by default, forgetting 10 at a time, with no timer', () => {
    const counter = new SlideWindowCounter({ clock });
    for (const [time, step] of [
      [0, 1],
      [9999, 2],
      [10_000, 4],
      [25_000, 8],
    ]) {
      clock.time = time;
      counter.increase(step);
    }
    const totalAt = (time) => ((clock.time = time), counter.getTotal());
    expect([29_999, 30_000, 40_000, 54_999, 55_000].map(totalAt)).toEqual([15, 12, 8, 8, 0]);
    expect(clock.timers.size).toBe(0);
  });

  it('tells when the total will be below a limit', () => {
    const counter = new SlideWindowCounter({ windowSizeMs: 100, windowQty: 5, clock });
    counter.increase(2);
    clock.time = 150;
    counter.increase();
    expect([4, 3, 2, 1].map((limit) => counter.msUntilBelow(limit))).toEqual([0, 350, 350, 500]);
  });

  it('counts from nothing after a reset', () => {
    const counter = new SlideWindowCounter({ clock });
    counter.increase(5);
    counter.reset();
    clock.time = 5000;
    counter.increase();
    clock.time = 30_000;
    expect(counter.getTotal()).toBe(1);
  });

  it.each([NaN, -1, 0.5, Infinity, null])('refuses a step of %p, and counts nothing', (step) => {
    const counter = new SlideWindowCounter({ clock });
    expect(() => counter.increase(step)).toThrow('step must be a whole number');
    expect(counter.getTotal()).toBe(0);
  });
});

describe('CountingRateLimiter', () => {
  it('refuses at limits until the window slides, and does not count refusals', () => {
    const counter = new SlideWindowCounter({ windowSizeMs: 100, windowQty: 2, clock });
    const limiter = new CountingRateLimiter({ limits: 3, counter });
    limiter.challenge();
    clock.time = 120;
    expect(drain(limiter)).toBe(2);
    expect(thrownBy(() => limiter.challenge()).retryAfterMs).toBe(80);
    expect(counter.getTotal()).toBe(3);
    clock.time = 200;
    expect(drain(limiter)).toBe(1);
  });

  it('counts 30 seconds of its own clock by default', () => {
    const limiter = new CountingRateLimiter({ limits: 2, clock });
    drain(limiter);
    expect(limiter.tryAcquire()).toBe(30_000);
    clock.time = 30_000;
    expect(drain(limiter)).toBe(2);
  });

  it('is blocking at limits, and idle at 0 or after a reset', () => {
    const limiter = new CountingRateLimiter({ limits: 2, clock });
    const state = () => [limiter.isBlocking(), limiter.isIdle()];
    limiter.challenge();
    expect(state()).toEqual([false, false]);
    limiter.challenge();
    expect(state()).toEqual([true, false]);
    limiter.reset();
    expect(state()).toEqual([false, true]);
  });

  const full = { increase: jest.fn(), getTotal: () => 1, reset: jest.fn() };

  it.each([
    [undefined, 1000],
    [() => NaN, 1000],
    [() => 0, 1],
  ])('still refuses when the msUntilBelow of a custom counter is %p', (msUntilBelow, waitMs) => {
    const limiter = new CountingRateLimiter({ limits: 1, counter: { ...full, msUntilBelow } });
    expect(limiter.tryAcquire()).toBe(waitMs);
  });

  it('refuses tryAcquire when the counter throws, and lets challenge tell why', () => {
    const error = new Error('broken');
    const counter = { ...full, getTotal: throwing(error) };
    const limiter = new CountingRateLimiter({ limits: 1, counter });
    expect(limiter.tryAcquire()).toBe(1000);
    expect(thrownBy(() => limiter.challenge())).toBe(error);
  });
});
