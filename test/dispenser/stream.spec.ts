import { AsyncLocalStorage } from 'node:async_hooks';
import { from, Subject, take as first, takeUntil } from 'rxjs';
import { pending, range, setup } from './setup.js';

const done = { done: true, value: undefined };

describe('stream', () => {
  it('asks only as fast as the loop runs', async () => {
    const { dispenser, clock } = setup();
    const body = pending();
    const got = [];
    dispenser.append(range(0, 5));
    const loop = (async () => {
      for await (const events of dispenser.stream({ demand: 2 })) {
        got.push(events);
        await body.promise;
      }
    })();
    await clock.settle();
    expect(dispenser.stats()).toMatchObject({ size: 3, inFlight: 2, demand: 0 });
    body.resolve();
    await clock.settle();
    expect(got).toEqual([[0, 1], [2, 3], [4]]);
    expect(dispenser.stats()).toMatchObject({ processed: 5, demand: 2 });
    await clock.until(Promise.all([dispenser.stop(), loop]));
  });

  it('asks for batchSize by default', async () => {
    const { dispenser, clock } = setup({ batchSize: 3 });
    dispenser.append(range(0, 5));
    expect((await clock.until(dispenser.stream().next())).value).toEqual([0, 1, 2]);
  });

  it.each(['breaks', 'throws'])('leaves the rest to others when the loop %s', async (way) => {
    const { dispenser, clock, take } = setup();
    dispenser.append(range(0, 5));
    const loop = (async () => {
      for await (const events of dispenser.stream({ demand: 2 })) {
        if (way === 'throws') throw events;
        return events;
      }
    })();
    expect(await clock.until(loop.catch((events) => events))).toEqual([0, 1]);
    const other = take(10);
    await clock.settle();
    expect(other.got).toEqual([[2, 3, 4]]);
    expect(dispenser.stats()).toMatchObject({ processed: 5, inFlight: 0 });
  });

  it.each(['return', 'signal'])('takes nothing once ended by %s while it waits', async (way) => {
    const { dispenser, clock } = setup();
    const controller = new AbortController();
    const stream = dispenser.stream({ signal: controller.signal });
    const next = stream.next();
    dispenser.append([1]);
    if (way === 'return') await stream.return();
    else controller.abort();
    expect(await next).toEqual(done);
    await clock.settle();
    expect(await stream.next()).toEqual(done);
    expect(dispenser.stats()).toMatchObject({ size: 1, demand: 0 });
  });

  it('answers overlapping pulls in order, each within the demand', async () => {
    const { dispenser, clock } = setup();
    const stream = dispenser.stream({ demand: 2 });
    dispenser.append(range(0, 5));
    const steps = await clock.until(Promise.all([stream.next(), stream.next()]));
    expect(steps.map(({ value }) => value)).toEqual([range(0, 2), range(2, 4)]);
    expect(dispenser.size()).toBe(1);
  });

  it('works through the backlog during a stop, then ends', async () => {
    const { dispenser, clock } = setup();
    const got = [];
    dispenser.append(range(0, 5));
    const loop = (async () => {
      for await (const events of dispenser.stream({ demand: 2 })) {
        await new Promise((resolve) => clock.setTimer(resolve, 10));
        got.push(...events);
      }
    })();
    const result = await clock.until(dispenser.stop());
    await loop;
    expect(result).toEqual({ processed: 5, deadLettered: 0, undelivered: [] });
    expect([got, clock.now()]).toEqual([range(0, 5), 30]);
    expect(await dispenser.stream().next()).toEqual(done);
  });
});

describe('a stream under RxJS', () => {
  it('leaves what follows an unsubscribe for the next subscriber', async () => {
    const { dispenser, clock, take } = setup();
    const got = [];
    const subscription = from(dispenser.stream({ demand: 10 })).subscribe((e) => got.push(...e));
    dispenser.append(['early']);
    await clock.settle();
    subscription.unsubscribe();
    dispenser.append(range(0, 10));
    await clock.settle();
    expect(got).toEqual(['early']);
    expect(dispenser.stats()).toMatchObject({ size: 10, inFlight: 0, processed: 1, demand: 0 });
    const next = take(10);
    await clock.settle();
    expect(next.got).toEqual([range(0, 10)]);
  });

  it('takes nothing once another subscriber has ended it in the same round', async () => {
    const { dispenser, clock } = setup();
    const ended = new Subject();
    const got = [];
    from(dispenser.stream())
      .pipe(first(1))
      .subscribe((events) => (got.push(...events), ended.next(0)));
    from(dispenser.stream())
      .pipe(takeUntil(ended))
      .subscribe((events) => got.push(...events));
    await clock.settle();
    dispenser.append([1, 2]);
    await clock.settle();
    expect(got).toEqual([1]);
    expect(dispenser.stats()).toMatchObject({ size: 1, inFlight: 0, processed: 1 });
  });

  it("emits in the subscriber's context, and completes at the stop", async () => {
    const { dispenser, clock } = setup();
    const storage = new AsyncLocalStorage();
    const seen = [];
    const note = (events) => seen.push([events, storage.getStore()]);
    storage.run('reader', () => from(dispenser.stream()).subscribe({ next: note, complete: note }));
    storage.run('writer', () => dispenser.append([1]));
    await clock.settle();
    await clock.until(dispenser.stop());
    expect(seen).toEqual([
      [[1], 'reader'],
      [undefined, 'reader'],
    ]);
  });
});
