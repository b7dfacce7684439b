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
