import {
  consumer,
  describeWithRedis,
  drained,
  eventually,
  failing,
  hastyClock,
  instance,
  producer,
  range,
  recorder,
  send,
  useRedis,
} from './support/harness.js';

describeWithRedis("Redis's own limits", () => {
  const world = useRedis();
  const shape = { partitions: 4, partitioner: 'roundRobin', processingBatchSize: 1 };
  const bulky = (count) => range(count).map((n) => [n, 'x'.repeat(100_000)]);

  async function leaveMemory(bytes) {
    const used = Number(/used_memory:(\d+)/.exec(await world.admin.info('memory'))[1]);
    await world.admin.config('SET', 'maxmemory', used + bytes);
  }

  it('stop the sends while maxmemory still leaves room to consume', async () => {
    await leaveMemory(6e6);
    const sent = send(producer(world, shape), bulky(100));
    await world.logged('too near its maxmemory');
    const sink = recorder();
    consumer(world, { ...shape, processor: sink.processor });
    await sent;
    await eventually(() => sink.calls.length === 100);
    expect(await world.admin.info('errorstats')).not.toContain('OOM');
  });

  it('stop them when it is dead letters that fill it, which can then be redriven', async () => {
    await leaveMemory(6e6);
    const { buffer, sink } = failing(world, shape);
    const sent = send(buffer, bulky(70));
    await world.logged('too near its maxmemory');
    sink.isUp = true;
    await eventually(async () => (await buffer.redrive(), sink.delivered.length === 70));
    await sent;
    expect(await world.admin.info('errorstats')).not.toContain('OOM');
  });

  it('do not stop them for a cache that keeps the same Redis nearly full', async () => {
    await world.admin.set('cached', 'x'.repeat(20e6), 'EX', 3600);
    await world.admin.config('SET', 'maxmemory-policy', 'volatile-lru');
    await leaveMemory(2e6);
    await send(producer(world), [1], [2], [3]);
    expect(await world.admin.llen('buffer:{views}-0:wait')).toBe(3);
  });

  it('make a worker that is refused each job pause between its tries', async () => {
    await send(producer(world), [1]);
    await world.admin.config('SET', 'maxmemory', 1);
    const sink = recorder();
    consumer(world, { processor: sink.processor });
    await world.logged('a worker failed (OOM: it is at maxmemory)');
    const refusals = async () =>
      Number(/OOM:count=(\d+)/.exec(await world.admin.info('errorstats'))[1]);
    const before = await refusals();
    for (let trip = 0; trip < 100; trip++) await world.admin.ping();
    expect((await refusals()) - before).toBeLessThan(30);
    await world.admin.config('SET', 'maxmemory', 0);
    await eventually(() => sink.calls.length === 1);
  });

  it('show as not connected, with the reason, when maxclients leaves workers out', async () => {
    await world.admin.config('SET', 'maxclients', 4);
    const sink = recorder();
    const buffer = instance(world, { ...shape, processor: sink.processor, clock: hastyClock });
    await world.logged(/[2-4] of 4 partitions have no worker here \(.*maxclients/);
    expect(buffer.stats().transport.connected).toBe(false);

    await world.admin.config('SET', 'maxclients', 100);
    await eventually(() => buffer.stats().transport.connected);
    await send(buffer, range(4));
    await eventually(() => sink.calls.length === 4);
  });

  it('show as not connected, by name, when it takes no writes', async () => {
    const buffer = instance(world, { processor: () => {}, clock: hastyClock });
    await buffer.ready();
    await world.admin.config('SET', 'min-replicas-to-write', 1);
    await world.logged('NOREPLICAS: it has fewer replicas than min-replicas-to-write');
    await eventually(() => !buffer.stats().transport.connected);
    await world.admin.config('SET', 'min-replicas-to-write', 0);
    await send(buffer, [1]);
    await drained(world);
  });
});
