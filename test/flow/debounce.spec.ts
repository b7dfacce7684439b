import { AsyncLocalStorage } from 'node:async_hooks';
import { DebounceController } from '../../lib/flow/index.js';
import { FakeClock } from '../support/fake-clock.js';
import { throwing } from './helpers.js';

function setUp(options = {}) {
  const clock = new FakeClock();
  const calls = [];
  const fn = () => calls.push(clock.time);
  const debounce = new DebounceController({ function: fn, delayMs: 100, clock, ...options });
  return { clock, calls, debounce };
}

async function scheduleEvery(gapMs, times, { clock, debounce }) {
  for (let i = 0; i < times; i++) {
    debounce.schedule();
    await clock.advance(gapMs);
  }
}

describe('DebounceController', () => {
  it('times a burst of schedules once, at its end', async () => {
    const { clock, calls, debounce } = setUp();
    const now = jest.spyOn(clock, 'now');
    for (let i = 0; i < 10_000; i++) {
      clock.time += 1 / 512;
      debounce.schedule();
    }
    const lastAt = clock.time;
    await clock.settle();
    expect(now.mock.calls.length).toBeLessThan(20);
    await clock.advance(200);
    expect(calls).toEqual([expect.any(Number)]);
    expect(calls[0] - lastAt).toBeGreaterThanOrEqual(100);
    expect(calls[0] - lastAt).toBeLessThanOrEqual(101);
  });

  it('sees each schedule on a clock that stands still between them', async () => {
    const { clock, calls, debounce } = setUp();
    for (let i = 0; i < 100; i++) debounce.schedule();
    clock.time += 50;
    debounce.schedule();
    await clock.advance(200);
    expect(calls).toEqual([150]);
  });

  it('calls once, delayMs after the last schedule, and then holds no timer', async () => {
    const { clock, calls, debounce } = setUp();
    expect(clock.timers.size).toBe(0);
    await scheduleEvery(60, 5, { clock, debounce });
    expect(debounce.isScheduled()).toBe(true);
    await clock.advance(1000);
    expect(calls).toEqual([340]);
    expect(debounce.isScheduled()).toBe(false);
    expect(clock.timers.size).toBe(0);
  });

  it('sets no new timer for a schedule while one is running', async () => {
    const { clock, debounce } = setUp();
    const setTimer = jest.spyOn(clock, 'setTimer');
    await scheduleEvery(1, 99, { clock, debounce });
    expect(setTimer).toHaveBeenCalledTimes(1);
  });

  it('is put off by a trickle for at most maxDelayMs, burst after burst', async () => {
    const { clock, calls, debounce } = setUp({ maxDelayMs: 250 });
    await scheduleEvery(60, 10, { clock, debounce });
    expect(calls).toEqual([250, 550]);
  });

  it('never calls within schedule, even with no delay', async () => {
    const { clock, calls, debounce } = setUp({ delayMs: 0 });
    debounce.schedule();
    expect(calls).toEqual([]);
    await clock.advance(0);
    expect(calls).toEqual([0]);
  });

  it('drops the call on cancel, and can be scheduled afresh', async () => {
    const { clock, calls, debounce } = setUp({ maxDelayMs: 100 });
    await scheduleEvery(90, 1, { clock, debounce });
    debounce.cancel();
    expect(clock.timers.size).toBe(0);
    await scheduleEvery(500, 1, { clock, debounce });
    expect(calls).toEqual([190]);
  });

  it('lets the function schedule the next call', async () => {
    const fn = jest.fn().mockImplementationOnce(() => debounce.schedule());
    const { clock, debounce } = setUp({ function: fn });
    await scheduleEvery(1000, 1, { clock, debounce });
    expect(fn).toHaveBeenCalledTimes(2);
  });

  it('replaces the scheduled call with callNow, which returns the result', async () => {
    const { clock, calls, debounce } = setUp();
    debounce.schedule();
    expect(debounce.callNow()).toBe(1);
    await clock.advance(1000);
    expect(calls).toEqual([0]);
  });

  it("emits 'triggered' for each call, timed or not", async () => {
    const { clock, debounce } = setUp();
    const triggered = jest.fn();
    debounce.on('triggered', triggered);
    await scheduleEvery(100, 1, { clock, debounce });
    debounce.callNow();
    expect(triggered).toHaveBeenCalledTimes(2);
  });

  const error = new Error('failed');
  it.each([
    ['throws', throwing(error)],
    ['rejects', () => Promise.reject(error)],
  ])("emits 'error' when a timed call %s, while callNow leaves it to the caller", async (_, fn) => {
    const { clock, debounce } = setUp({ function: fn });
    const onError = jest.fn();
    debounce.on('error', onError);
    await scheduleEvery(100, 1, { clock, debounce });
    await expect(async () => debounce.callNow()).rejects.toBe(error);
    expect(onError.mock.calls).toEqual([[error]]);
  });

  it('wraps a function, keeping this and the arguments of the latest call', async () => {
    const clock = new FakeClock();
    const fn = jest.fn();
    const editor = { save: DebounceController.wrap({ function: fn, delayMs: '100', clock }) };
    editor.save('a');
    editor.save('ab', 2);
    expect(editor.save.controller.isScheduled()).toBe(true);
    await clock.advance(100);
    expect(fn.mock.calls).toEqual([['ab', 2]]);
    expect(fn.mock.contexts[0]).toBe(editor);
  });

  it('checks the options of wrap at once', () => {
    expect(() => DebounceController.wrap({ delayMs: 1 })).toThrow('function is required');
    expect(() => DebounceController.wrap({ function: jest.fn() })).toThrow('delayMs is required');
  });
});

describe('the context of a debounced call', () => {
  const tenants = new AsyncLocalStorage();

  it.each(['its timer', 'callNow'])("is its arguments' own, when %s makes it", async (way) => {
    const seen = await new Promise((resolve) => {
      const fn = (name) => resolve([name, tenants.getStore()]);
      const save = DebounceController.wrap({ function: fn, delayMs: 1 });
      for (const name of ['A', 'B']) tenants.run(name, save, name);
      if (way === 'callNow') tenants.run('C', () => save.controller.callNow());
    });
    expect(seen).toEqual(['B', 'B']);
  });

  it.each(['B', undefined])('is that of the latest schedule: %s', async (latest) => {
    const seen = await new Promise((resolve) => {
      const fn = () => resolve(tenants.getStore());
      const debounce = new DebounceController({ function: fn, delayMs: 1 });
      for (const name of ['A', latest]) tenants.run(name, () => debounce.schedule());
    });
    expect(seen).toBe(latest);
  });
});
