import { AsyncLocalStorage } from 'node:async_hooks';
import { BufferClosedError } from '../../lib/core/model/errors/errors.js';
import { asyncDispose } from '../../lib/core/runtime/runtime.js';
import { pending, range, setup } from './setup.js';

describe('stop', () => {
  it('serves the demand whatever batchSize says, then reports what is left', async () => {
    const onDeadLetter = jest.fn();
    const { dispenser, clock, logger, take } = setup({ batchSize: 10, onDeadLetter });
    const listener = jest.fn();
    dispenser.on('deadLetter', listener);
    const a = take(2);
    dispenser.append([1, 2, 3]);
    const result = await clock.until(dispenser.stop());
    expect(result).toEqual({ processed: 2, deadLettered: 1, undelivered: [3] });
    expect([a.got, a.closed, clock.now(), clock.timers.size]).toEqual([[[1, 2]], true, 1000, 0]);
    const error = expect.any(BufferClosedError);
    const letters = [{ item: 3, error, attempts: 0, partition: 0, reason: 'shutdown' }];
    expect(onDeadLetter.mock.calls).toEqual([[letters]]);
    expect(listener.mock.calls).toEqual([[{ buffer: 'jobs', letters, parked: false }]]);
    expect(dispenser.stats()).toMatchObject({ state: 'stopped', deadLettered: 1, parked: 0 });
    expect(logger.error).not.toHaveBeenCalled();
  });

  it('goes on while a subscriber keeps asking', async () => {
    const { dispenser, clock, take } = setup();
    take(2, async (events, subscription) => subscription.ask(events.length));
    dispenser.append(range(0, 9));
    expect(await clock.until(dispenser.stop())).toMatchObject({ processed: 9, undelivered: [] });
  });

  it('serves the demand that exists even with no time', async () => {
    const { dispenser, clock, take } = setup();
    take(1);
    dispenser.append([1]);
    const stopping = dispenser.stop({ timeoutMs: 0 });
    clock.next().callback();
    await new Promise(setImmediate);
    expect(await clock.until(stopping)).toMatchObject({ processed: 1 });
  });

  it('lets a later call bring the deadline forward', async () => {
    const { dispenser, clock, take } = setup();
    take(1, () => pending().promise);
    dispenser.append([1]);
    await clock.until(Promise.all([dispenser.stop(), dispenser.stop({ timeoutMs: 20 })]));
    expect([clock.now(), clock.timers.size]).toEqual([20, 0]);
  });

  it.each(['resolve', 'reject'])('gives up on a hung handler, which may %s later', async (end) => {
    const { dispenser, clock, take } = setup();
    const call = pending();
    take(2, () => call.promise);
    dispenser.append([1, 2, 3]);
    const { undelivered } = await clock.until(dispenser.stop({ timeoutMs: 500 }));
    expect([undelivered, clock.now()]).toEqual([[1, 2, 3], 500]);
    call[end]();
    await clock.settle();
    expect(dispenser.stats()).toMatchObject({ size: 0, inFlight: 0, processed: 0, parked: 3 });
  });

  it.each([
    ['is absent', undefined, 'there is no onDeadLetter', 0],
    ['rejects', (letters) => Promise.reject(new TypeError(letters.pop().item)), 'TypeError', 0],
    ['throws', (letters) => JSON.parse(letters.pop().item), 'SyntaxError', 0],
    ['hangs', () => pending().promise, 'did not finish in time', 1000],
  ])('parks the letters and logs when onDeadLetter %s', async (_, onDeadLetter, why, tookMs) => {
    const { dispenser, clock, logger } = setup({ onDeadLetter });
    const listener = jest.fn();
    dispenser.on('deadLetter', listener);
    dispenser.append(['secret']);
    const { undelivered } = await clock.until(dispenser.stop({ timeoutMs: 100 }));
    expect([undelivered, clock.now()]).toEqual([['secret'], tookMs]);
    expect(await dispenser.deadLetters()).toMatchObject([{ item: 'secret', reason: 'shutdown' }]);
    expect(listener.mock.calls).toMatchObject([[{ parked: true }]]);
    expect(logger.error.mock.calls).toEqual([[expect.stringContaining(why)]]);
    expect(logger.error.mock.calls[0][0]).not.toContain('secret');
  });

  it("awaits onDeadLetter for the time that is left, outside the caller's context", async () => {
    const storage = new AsyncLocalStorage();
    const contexts = [];
    const onDeadLetter = () => {
      contexts.push(storage.getStore());
      return new Promise((resolve) => clock.setTimer(resolve, 4000));
    };
    const { dispenser, clock } = setup({ onDeadLetter });
    dispenser.append([1]);
    await clock.until(storage.run('request', () => dispenser.stop({ timeoutMs: 5000 })));
    expect([contexts, clock.now(), dispenser.stats().parked]).toEqual([[undefined], 4000, 0]);
  });

  it('refuses events and subscribers at once, and is safe to call twice', async () => {
    const onDeadLetter = jest.fn();
    const { dispenser, clock } = setup({ onDeadLetter });
    dispenser.append([1]);
    const stops = Promise.all([dispenser.stop(), dispenser.stop()]);
    expect(() => dispenser.append([2, 3])).toThrow(BufferClosedError);
    expect(() => dispenser.subscribe(() => {})).toThrow(BufferClosedError);
    expect(dispenser.stats()).toMatchObject({ state: 'stopping', rejected: 2 });
    const [first, second] = await clock.until(stops);
    expect(second).toBe(first);
    expect(onDeadLetter).toHaveBeenCalledTimes(1);
  });

  it('is what disposal does, and leaves no exit listener', async () => {
    const { dispenser, clock } = setup();
    const listeners = process.listenerCount('beforeExit');
    await dispenser.ready();
    dispenser.append([1]);
    await clock.settle();
    expect(process.listenerCount('beforeExit')).toBe(listeners + 1);
    await clock.until(dispenser[asyncDispose]());
    expect(dispenser.stats().state).toBe('stopped');
    expect(process.listenerCount('beforeExit')).toBe(listeners);
  });
});

describe('a stop, with a handler that returns before its jobs end,', () => {
  function withJobs(jobMs, asksAgain = () => true) {
    const context = setup({ onDeadLetter() {} });
    context.take(4, (events, subscription) => {
      for (const event of events.filter(asksAgain)) {
        context.clock.setTimer(() => subscription.ask(1), jobMs(event));
      }
    });
    context.dispenser.append(range(0, 40));
    return context;
  }

  it('serves all that it goes on to ask for', async () => {
    const { dispenser, clock } = withJobs(() => 5);
    const result = await clock.until(dispenser.stop({ timeoutMs: 3000 }));
    expect([result.processed, result.undelivered, clock.now()]).toEqual([40, [], 45]);
  });

  it('waits longer for one whose jobs have been slow', async () => {
    const { dispenser, clock } = withJobs(() => 3000);
    await clock.advance(3001);
    expect((await clock.until(dispenser.stop())).undelivered).toEqual([]);
  });

  it.each([
    ['a second', 0, 60_000, 1000],
    ['half of a short deadline', 0, 300, 150],
    ['no time with no deadline left', 0, 0, 0],
    ['the rest of its second', 800, 60_000, 200],
    ['no time if it ran out long ago', 5000, 60_000, 0],
  ])('gives one that never asks again %s', async (_, idleMs, timeoutMs, tookMs) => {
    const { dispenser, clock } = withJobs(
      () => 5,
      () => false,
    );
    await clock.settle();
    await clock.advance(idleMs);
    const { undelivered } = await clock.until(dispenser.stop({ timeoutMs }));
    expect([undelivered.length, clock.now() - idleMs, clock.timers.size]).toEqual([36, tookMs, 0]);
  });

  it('ends although a test has frozen the clock', async () => {
    const { dispenser, clock } = withJobs(
      () => 5,
      () => false,
    );
    const stopping = dispenser.stop();
    await clock.settle();
    expect([(await stopping).deadLettered, clock.now()]).toEqual([36, 0]);
  });
});
