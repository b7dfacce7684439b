import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import { pending, range, setup } from './setup.js';

const fail = () => {
  throw new RangeError('secret');
};

describe('demand', () => {
  it('hands out nothing until asked, and never more than the asks add up to', async () => {
    const { dispenser, clock, take } = setup();
    const a = take(0);
    dispenser.append(range(0, 10));
    await clock.settle();
    expect(a.got).toEqual([]);
    a.ask(2);
    a.ask(1);
    expect(dispenser.stats()).toMatchObject({ buffered: 10, subscribed: 1, demand: 3 });
    await clock.settle();
    expect(a.got).toEqual([[0, 1, 2]]);
    expect(dispenser.size()).toBe(7);
    expect(dispenser.stats()).toMatchObject({ processed: 3, subscribed: 0, demand: 0 });
  });

  it('takes any iterable, and keeps arrays and undefined as events', async () => {
    const { dispenser, clock, take } = setup();
    const a = take(Infinity);
    dispenser.append(new Set([[1, 2], undefined]));
    dispenser.append([[3]]);
    await clock.settle();
    expect(a.got).toStrictEqual([[[1, 2], undefined, [3]]]);
  });

  it('keeps order through a backlog that built up over many turns', async () => {
    const { dispenser, clock, take } = setup();
    for (const n of range(0, 5000)) {
      dispenser.append([n]);
      clock.deferred.pop()();
    }
    dispenser.append(range(5000, 9000));
    const a = take(6500);
    await clock.settle();
    a.ask(Infinity);
    await clock.settle();
    expect(a.got).toEqual([range(0, 6500), range(6500, 9000)]);
  });

  it.each(['call', 'signal'])('cancels the demand of one who leaves by %s', async (way) => {
    const { dispenser, clock, take } = setup();
    const controller = new AbortController();
    const a = take(5, undefined, { signal: controller.signal });
    dispenser.append([1, 2]);
    if (way === 'call') a.unsubscribe();
    else controller.abort();
    a.ask(1);
    const b = take(5);
    await clock.settle();
    expect([a.closed, a.got, b.got]).toEqual([true, [], [[1, 2]]]);
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
  });

  it('never subscribes with a signal that has already aborted', () => {
    const { dispenser, take } = setup();
    expect(take(5, undefined, { signal: AbortSignal.abort() }).closed).toBe(true);
    expect(dispenser.stats().demand).toBe(0);
  });

  it('skips a subscriber that an earlier handler of the same round removed', async () => {
    const { dispenser, clock, take } = setup();
    take(1, () => b.unsubscribe());
    const b = take(1);
    dispenser.append([1, 2]);
    await clock.settle();
    expect([b.got, dispenser.size()]).toEqual([[], 1]);
  });
});

describe('handlers', () => {
  it("run neither on a writer's or asker's stack nor in their context", async () => {
    const { dispenser, take } = setup({ clock: undefined });
    const storage = new AsyncLocalStorage();
    const seen = pending();
    storage.run('request', () => {
      const a = take(1, () => seen.resolve(storage.getStore()));
      dispenser.append([1]);
      a.ask(1);
      expect(a.got).toEqual([]);
    });
    expect(await seen.promise).toBeUndefined();
    await dispenser.stop();
  });

  it('let the event loop turn while they work through a backlog', () => {
    const { dispenser, clock, take } = setup();
    const a = take(1, (_, subscription) => subscription.ask(1));
    dispenser.append(range(0, 100));
    clock.deferred.shift()();
    expect(a.got).toEqual([[0]]);
  });

  it('are called one at a time, and hold their events in flight meanwhile', async () => {
    const { dispenser, clock, take } = setup();
    const call = pending();
    const a = take(10, () => call.promise);
    dispenser.append([1]);
    await clock.advance(30);
    dispenser.append([2]);
    await clock.advance(10);
    expect(a.got).toEqual([[1]]);
    expect(dispenser.stats()).toMatchObject({ size: 1, inFlight: 1, oldestAgeMs: 40 });
    call.resolve();
    await clock.settle();
    expect(a.got).toEqual([[1], [2]]);
    expect(dispenser.stats()).toMatchObject({ processed: 2, inFlight: 0, oldestAgeMs: 0 });
  });

  it.each([
    ['throw', (events) => events.splice(0) && fail()],
    ['reject', async (events) => events.splice(0) && fail()],
    ['return a broken thenable', () => ({ then: fail })],
  ])('that %s are unsubscribed, and their slice goes back to the front', async (_, handler) => {
    const { dispenser, clock, logger, take } = setup();
    const onError = jest.fn(fail);
    const a = take(2, handler, { onError });
    dispenser.append([1, 2, 3]);
    await clock.settle();
    const b = take(5);
    await clock.settle();
    expect([a.closed, b.got]).toEqual([true, [[1, 2, 3]]]);
    expect(onError.mock.calls).toEqual([[new RangeError('secret')]]);
    expect(logger.error.mock.calls.flat().sort()).toEqual([
      expect.stringContaining('no subscriber is left'),
      'Buffer "jobs": onError failed 1 time (RangeError).',
      'Buffer "jobs": unsubscribed 1 handler that failed (RangeError).',
    ]);
  });

  it('that fail one after another put their slices back in order of arrival', async () => {
    const { dispenser, clock, take } = setup();
    const calls = [pending(), pending(), pending()];
    for (const call of calls) take(2, () => call.promise);
    dispenser.append(range(0, 7));
    await clock.settle();
    for (const i of [0, 2, 1]) calls[i].reject(new Error('down'));
    await clock.settle();
    const next = take(10);
    await clock.settle();
    expect(next.got).toEqual([range(0, 7)]);
  });
});

describe('strategies', () => {
  const totals = (subscribers) => subscribers.map(({ got }) => got.flat().length);

  it("'even' shares contiguous slices equally, up to each demand", async () => {
    const { dispenser, clock, take } = setup();
    const subscribers = [take(2), take(10), take(10)];
    dispenser.append(range(0, 11));
    await clock.settle();
    expect(subscribers.map(({ got }) => got)).toEqual([[[0, 1]], [range(2, 7)], [range(7, 11)]]);
  });

  it("'greedy' fills one demand at a time, over several appends too", async () => {
    const { dispenser, clock, take } = setup({ strategy: 'greedy' });
    const subscribers = [take(2), take(10), take(10)];
    dispenser.append(range(0, 8));
    await clock.settle();
    expect(totals(subscribers)).toEqual([2, 6, 0]);
    dispenser.append(range(8, 13));
    await clock.settle();
    expect(totals(subscribers)).toEqual([2, 10, 1]);
  });

  describe.each(['even', 'greedy'])("'%s' favours nobody over time", (strategy) => {
    it.each([
      [1, 1],
      [4, 1],
      [4, 2],
      [Infinity, 1],
      [Infinity, 4],
    ])('with demand kept at %d and appends of %d', async (demand, size) => {
      const { dispenser, clock, take } = setup({ strategy });
      const topUp = (events, subscription) => subscription.ask(events.length);
      const subscribers = range(0, 3).map(() => take(demand, topUp));
      for (let sent = 0; sent < 48; sent += size) {
        dispenser.append(range(0, size));
        await clock.settle();
      }
      expect(totals(subscribers)).toEqual([16, 16, 16]);
    });
  });
});

describe('batchSize and maxDelayMs', () => {
  it('holds events until batchSize wait, then keeps no timer', async () => {
    const { dispenser, clock, take } = setup({ batchSize: 3, maxDelayMs: 100 });
    const a = take(10);
    dispenser.append([1, 2]);
    await clock.advance(99);
    expect(a.got).toEqual([]);
    dispenser.append([3]);
    await clock.settle();
    expect([a.got, clock.timers.size]).toEqual([[[1, 2, 3]], 0]);
  });

  it('counts the delay from the oldest event, however a trickle goes on', async () => {
    const { dispenser, clock, take } = setup({ batchSize: 10, maxDelayMs: 100 });
    const a = take(10);
    dispenser.append([1]);
    await clock.advance(60);
    dispenser.append([2]);
    await clock.advance(40);
    expect(a.got).toEqual([[1, 2]]);
  });

  it('sends leftovers when their own delay ends, by default after 5 s', async () => {
    const { dispenser, clock, take } = setup({ batchSize: 3 });
    const a = take(2);
    dispenser.append([1, 2]);
    await clock.advance(1000);
    dispenser.append([3]);
    await clock.settle();
    a.ask(5);
    await clock.advance(4999);
    expect(a.got).toEqual([[1, 2]]);
    await clock.advance(1);
    expect(a.got).toEqual([[1, 2], [3]]);
  });

  it('keeps no timer without demand, and serves overdue events as soon as asked', async () => {
    const { dispenser, clock, take } = setup({ batchSize: 3, maxDelayMs: 100 });
    const a = take(1);
    dispenser.append([1]);
    await clock.settle();
    a.unsubscribe();
    await clock.settle();
    expect(clock.timers.size).toBe(0);
    await clock.advance(100);
    const b = take(1);
    await clock.settle();
    expect(b.got).toEqual([[1]]);
  });
});

describe('an event that makes handlers throw', () => {
  const choke = (events) => events.forEach((event) => event.toFixed());
  const linesOf = (logger) => logger.error.mock.calls.flat().filter((line) => /is left/.test(line));

  it('logs one error when no subscriber is left', async () => {
    const { dispenser, clock, logger, take } = setup();
    for (let i = 0; i < 3; i++) take(Infinity, choke);
    for (const event of [null, 1, 2]) {
      dispenser.append([event]);
      await clock.advance(20_000);
    }
    expect(linesOf(logger)).toEqual([
      'Buffer "jobs": no subscriber is left, since the last handler failed. It holds 1 event, and delivers nothing until something subscribes.',
    ]);
  });

  it.each(['remains', 'joins in onError'])('does not log that if another %s', async (way) => {
    const { dispenser, clock, logger, take } = setup();
    take(1, choke, { onError: () => way === 'remains' || take(1) });
    if (way === 'remains') take(1);
    dispenser.append([null]);
    await clock.settle();
    expect([dispenser.stats().processed, linesOf(logger)]).toEqual([1, []]);
  });
});
