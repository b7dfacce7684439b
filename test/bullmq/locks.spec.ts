import { setTimeout as delay } from 'node:timers/promises';
import { NonRetryableError } from '../../lib/core/index.js';
import {
  consumer,
  describeWithRedis,
  drained,
  eventually,
  latch,
  producer,
  recorder,
  send,
  SHORT_LOCK,
  untilAbort,
  useRedis,
} from './support/harness.js';
import { startProxy } from './support/lossy-proxy.js';

describeWithRedis("a job's lock", () => {
  const world = useRedis();
  const dropLock = (id) => world.admin.del(`buffer:{views}-0:${id}:lock`);

  it('is renewed for a call that outlasts it', async () => {
    const sink = recorder(() => delay(3500));
    await send(producer(world), [1]);
    const worker = { ...SHORT_LOCK, lockDuration: 3000, lockRenewTime: 200 };
    consumer(world, { processor: sink.processor, via: { worker } });
    await drained(world);
    expect(sink.calls.map(({ signal }) => signal.aborted)).toEqual([false]);
  });

  it('aborts the call when it is lost, and the batch comes back ahead of later ones', async () => {
    const sink = recorder((_, { signal }) => sink.calls.length === 1 && untilAbort(signal));
    await send(producer(world), [1], [2]);
    const worker = { lockDuration: 600_000, lockRenewTime: 100, stalledInterval: 100 };
    consumer(world, { processor: sink.processor, via: { worker } });
    await eventually(() => sink.calls.length === 1);
    await dropLock(sink.calls[0].id);
    await drained(world);
    expect(sink.items()).toEqual([1, 1, 2]);
    expect(sink.calls[0].signal.aborted).toBe(true);
    expect(sink.calls[1].id).toBe(sink.calls[0].id);
    expect(world.logs.join()).toContain('lost its lock');
  });

  it('aborts the call of a worker that is cut off, which then shows as not connected', async () => {
    const proxy = await startProxy(world);
    await send(producer(world), [1], [2]);
    const stuck = recorder((_, { signal }) => untilAbort(signal));
    const via = { connection: proxy.url, worker: SHORT_LOCK };
    const cutOff = consumer(world, { processor: stuck.processor, via });
    await eventually(() => stuck.calls.length === 1);
    proxy.cut();

    const sink = recorder();
    consumer(world, { processor: sink.processor, via: { worker: SHORT_LOCK } });
    await drained(world);
    await eventually(() => stuck.calls[0].signal.aborted);
    expect(sink.items()).toEqual([1, 2]);
    await eventually(() => !cutOff.stats().transport.connected);
  });

  it('keeps a job that arrives after it ran out from the processor', async () => {
    const proxy = await startProxy(world);
    const [fetched, released] = [latch(), latch()];
    proxy.holdJobs(() => (fetched.open(), released.opened));
    const writer = producer(world);
    await send(writer, ['old'], ['new']);
    const sink = recorder();
    const { processor } = sink;
    consumer(world, { processor, via: { connection: proxy.url, worker: SHORT_LOCK } });
    await fetched.opened;
    const other = consumer(world, { processor, via: { worker: { stalledInterval: 200 } } });
    await drained(world);
    await other.stop();

    released.open();
    await send(writer, ['last']);
    await drained(world);
    expect(sink.items()).toEqual(['old', 'new', 'last']);
  });

  it('keeps a worker that lost it unawares from parking letters', async () => {
    const sink = recorder(async (_, { id }) => {
      if (sink.calls.length > 1) return;
      await dropLock(id);
      throw new NonRetryableError();
    });
    await send(producer(world), [1]);
    const worker = { stalledInterval: 100 };
    const buffer = consumer(world, { processor: sink.processor, via: { worker } });
    await drained(world);
    expect(sink.items()).toEqual([1, 1]);
    expect(await buffer.deadLetters()).toEqual([]);
  });

  it('may be lost maxStalledCount times, and then the batch is dead-lettered', async () => {
    const sink = recorder(([item], { id }) => item === 'fatal' && dropLock(id));
    await send(producer(world), ['fatal'], ['next']);
    const worker = { stalledInterval: 100, maxStalledCount: 2 };
    const buffer = consumer(world, { processor: sink.processor, via: { worker } });
    await drained(world);
    expect(sink.items()).toEqual(['fatal', 'fatal', 'fatal', 'next']);
    expect(await buffer.deadLetters()).toMatchObject([
      { item: 'fatal', reason: 'exhausted', attempts: 3, error: { code: 'BUFFER_STALLED' } },
    ]);
  });
});
