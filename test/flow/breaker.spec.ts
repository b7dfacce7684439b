import { getEventListeners } from 'node:events';
import { CircuitBreaker, CircuitOpenError, SlideWindowCounter } from '../../lib/flow/index.js';
import { FakeClock } from '../support/fake-clock.js';
import { gate, thrownBy, throwing } from './helpers.js';

const down = new Error('down');
const quick = { breakThreshold: 1, cooldownTimeMs: 100, warmupThreshold: 2 };
let clock;
beforeEach(() => (clock = new FakeClock()));

function setUp(options = {}) {
  const breaker = new CircuitBreaker({ clock, ...options });
  const events = [];
  for (const name of ['opened', 'half_opened', 'closed', 'error']) {
    breaker.on(name, (error) => events.push(error ?? name));
  }
  const fail = (error = down) => expect(thrownBy(() => breaker.call(throwing(error)))).toBe(error);
  const succeed = () => breaker.call(() => 'ok');
  return { breaker, events, fail, succeed };
}

describe('CircuitBreaker', () => {
  it('by default opens at 5 failures, cools for a minute and closes after 3 successes', () => {
    const { breaker, events, fail, succeed } = setUp();
    const after = (step) => (step(), breaker.state);
    expect([fail, fail, succeed, fail, fail].map(after).at(-1)).toBe('closed');
    expect(after(fail)).toBe('open');
    expect(clock.timers.size).toBe(0);
    clock.time = 59_999;
    expect(thrownBy(succeed)).toBeInstanceOf(CircuitOpenError);
    expect(thrownBy(succeed).retryAfterMs).toBe(1);
    clock.time = 60_000;
    expect(breaker.state).toBe('halfOpen');
    expect([succeed, succeed, succeed].map(after)).toEqual(['halfOpen', 'halfOpen', 'closed']);
    expect(events).toEqual(['opened', 'half_opened', 'closed']);
  });

  it('adds up failures a minute apart only with a longer window than the default', () => {
    const counter = new SlideWindowCounter({ windowSizeMs: 60_000, windowQty: 6, clock });
    const both = [setUp(), setUp({ counter })];
    for (let i = 0; i < 5; i++) {
      clock.time += 60_000;
      for (const { fail } of both) fail();
    }
    expect(both.map(({ breaker }) => breaker.state)).toEqual(['closed', 'open']);
  });

  it('opens for a full cooldown when a trial fails, and forgets the successes before it', () => {
    const { breaker, fail, succeed } = setUp(quick);
    fail();
    clock.time = 150;
    succeed();
    fail();
    expect(thrownBy(succeed).retryAfterMs).toBe(100);
    clock.time = 250;
    succeed();
    expect(breaker.state).toBe('halfOpen');
  });

  it('counts failures afresh once it has closed', () => {
    const { breaker, fail, succeed } = setUp({ ...quick, breakThreshold: 2, warmupThreshold: 1 });
    fail();
    fail();
    clock.time = 100;
    succeed();
    fail();
    expect(breaker.state).toBe('closed');
  });

  it('runs one trial at a time, judged when its promise settles', async () => {
    const { breaker, fail, succeed } = setUp(quick);
    fail();
    clock.time = 100;
    const trial = gate();
    const call = breaker.call(() => trial.promise);
    expect(thrownBy(succeed)).toMatchObject({ code: 'BUFFER_CIRCUIT_OPEN', retryAfterMs: 0 });
    trial.fail(down);
    await expect(call).rejects.toBe(down);
    expect(breaker.state).toBe('open');
  });

  it('takes an error that isFailure excuses as neither failure nor success', () => {
    const { breaker, fail, succeed } = setUp({ ...quick, isFailure: (error) => error === down });
    const notFound = new Error('not found');
    fail(notFound);
    expect(breaker.state).toBe('closed');
    fail();
    clock.time = 100;
    succeed();
    fail(notFound);
    expect(breaker.state).toBe('halfOpen');
    succeed();
    expect(breaker.state).toBe('closed');
  });

  it("counts the failure and emits 'error' when isFailure throws", () => {
    const bug = new Error('bug');
    const { events, fail } = setUp({ ...quick, isFailure: throwing(bug) });
    fail();
    expect(events).toEqual([bug, 'opened']);
  });

  it("gives the caller its own error and emits 'error' when the counter throws", () => {
    const bug = new Error('bug');
    const counter = { increase: throwing(bug), getTotal: () => 0, reset: jest.fn() };
    const { events, fail } = setUp({ counter });
    fail();
    expect(events).toEqual([bug]);
  });
});

describe('CircuitBreaker.acquire', () => {
  const { signal } = new AbortController();

  function queue(breaker, names) {
    const passes = {};
    for (const name of names) breaker.acquire(signal).then((pass) => (passes[name] = pass));
    return passes;
  }

  it('waits out the cooldown, lets one through at a time in order, then all', async () => {
    const { breaker, events, fail, succeed } = setUp(quick);
    fail();
    const passes = queue(breaker, 'abcde');
    const through = async (ms = 0) => (await clock.advance(ms), Object.keys(passes).join(''));
    expect([...clock.timers]).toMatchObject([{ at: 100, keepsAlive: false }]);
    expect(await through(99)).toBe('');
    expect(await through(1)).toBe('a');
    expect(events).toEqual(['opened', 'half_opened']);
    passes.a.release();
    expect(succeed).toThrow(CircuitOpenError);
    expect(await through()).toBe('ab');
    passes.b.succeed();
    expect(await through()).toBe('abc');
    passes.c.succeed();
    expect(await through()).toBe('abcde');
    expect(clock.timers.size).toBe(0);
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  it('keeps the line through another cooldown when the trial fails', async () => {
    const { breaker, fail } = setUp(quick);
    fail();
    const passes = queue(breaker, 'ab');
    await clock.advance(100);
    passes.a.fail(down);
    await clock.advance(99);
    expect(passes.b).toBeUndefined();
    await clock.advance(1);
    expect(passes.b.isStale).toBe(false);
  });

  it('rejects on abort, and drops its timer with the last who waits', async () => {
    const { breaker, fail } = setUp(quick);
    fail();
    const timersLeft = [];
    const controllers = [new AbortController(), new AbortController()];
    const waits = controllers.map((controller) => breaker.acquire(controller.signal));
    for (const [index, controller] of controllers.entries()) {
      controller.abort('stop');
      await expect(waits[index]).rejects.toBe('stop');
      expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
      timersLeft.push(clock.timers.size);
    }
    expect(timersLeft).toEqual([1, 0]);
  });

  it('gives no pass to a signal that has already aborted', async () => {
    await expect(setUp().breaker.acquire(AbortSignal.abort('stop'))).rejects.toBe('stop');
  });

  it('counts only the first verdict of a pass', async () => {
    const { breaker } = setUp({ breakThreshold: 2 });
    const [twice, released] = [await breaker.acquire(signal), await breaker.acquire(signal)];
    twice.fail(down);
    twice.fail(down);
    released.release();
    released.fail(down);
    expect(breaker.state).toBe('closed');
  });

  it('ignores the verdict of a pass from before a change of state', async () => {
    const { breaker, events, fail, succeed } = setUp({ ...quick, warmupThreshold: 1 });
    const [slow, slower] = [await breaker.acquire(signal), await breaker.acquire(signal)];
    expect(slow.isStale).toBe(false);
    fail();
    clock.time = 100;
    expect(breaker.state).toBe('halfOpen');
    slow.succeed();
    expect(breaker.state).toBe('halfOpen');
    succeed();
    expect(slower.isStale).toBe(true);
    slower.fail(down);
    expect(events).toEqual(['opened', 'half_opened', 'closed']);
  });
});
