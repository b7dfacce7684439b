import {
  consumer,
  describeWithRedis,
  drained,
  eventually,
  instance,
  latch,
  producer,
  recorder,
  send,
  useRedis,
} from './support/harness.js';

describeWithRedis('stopping with the transport', () => {
  const world = useRedis();
  // Were a job left to stall, no test here would see it again.
  const worker = { lockDuration: 600_000 };

  it('lets a consumer finish the batch in hand, and take no other', async () => {
    const { open, opened } = latch();
    const sink = recorder(() => opened);
    await send(producer(world), [1], [2]);
    const buffer = consumer(world, { processor: sink.processor, via: { worker } });
    await eventually(() => sink.calls.length === 1);
    const stopped = buffer.stop();
    await world.admin.ping();
    open();
    await stopped;
    expect(sink.calls.map(({ batch, signal }) => [batch, signal.aborted])).toEqual([[[1], false]]);
    expect(await world.queue().getJobCounts('waiting', 'active')).toMatchObject({
      waiting: 1,
      active: 0,
    });
  });

  it('releases a batch at the deadline, to the front of its queue', async () => {
    const stuck = recorder(() => new Promise(() => {}));
    await send(producer(world), [1], [2]);
    const buffer = consumer(world, { processor: stuck.processor, via: { worker } });
    await eventually(() => stuck.calls.length === 1);
    expect(await buffer.stop({ timeoutMs: 50 })).toMatchObject({ deadLettered: 0 });
    expect(stuck.calls[0].signal.aborted).toBe(true);

    const sink = recorder();
    consumer(world, { processor: sink.processor });
    await drained(world);
    expect(sink.calls).toMatchObject([{ batch: [1], id: stuck.calls[0].id }, { batch: [2] }]);
  });

  it('has a producer hand over what it holds', async () => {
    const writer = producer(world, { processingBatchSize: 2 });
    writer.pushAll([1, 2, 3]);
    expect(await writer.stop()).toEqual({ processed: 3, deadLettered: 0, undelivered: [] });
    expect(await world.queue().getWaitingCount()).toBe(2);
  });

  it.each(['kill', 'pause'])('reports what it holds after a %s of Redis', async (outage) => {
    const letters = [];
    const onDeadLetter = (some) => void letters.push(...some);
    const buffer = instance(world, { processor: () => {}, onDeadLetter });
    await buffer.ready();
    await world.redis[outage]();
    buffer.pushAll([{ n: 1 }, { n: 2 }]);
    expect(await buffer.stop({ timeoutMs: 100 })).toEqual({
      processed: 0,
      deadLettered: 2,
      undelivered: [{ n: 1 }, { n: 2 }],
    });
    expect(letters).toMatchObject([{ item: { n: 1 }, reason: 'shutdown' }, { item: { n: 2 } }]);
  });

  it('does not wait out its deadline for a Redis that it has nothing to tell', async () => {
    const buffer = instance(world, { processor: () => {} });
    await send(buffer, [1]);
    await world.redis.kill();
    expect(await buffer.stop({ timeoutMs: 600_000 })).toMatchObject({ undelivered: [] });
  });
});
