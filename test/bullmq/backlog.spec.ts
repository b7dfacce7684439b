import {
  consumer,
  describeWithRedis,
  eventually,
  instance,
  producer,
  range,
  recorder,
  send,
  useRedis,
} from './support/harness.js';

describeWithRedis('the backlog in Redis', () => {
  const world = useRedis();
  const isHeldBack = () => world.logs.some((line) => line.includes('maxBacklog'));

  it('stops at maxBacklog over all partitions, and then pushes back on writers', async () => {
    const shape = { partitions: 4, partitioner: 'roundRobin', processingBatchSize: 1 };
    const writer = producer(world, { ...shape, capacity: 20, via: { maxBacklog: 3 } });
    writer.pushAll(range(20));
    const flushed = writer.flush();
    await eventually(() => isHeldBack() && writer.stats().processed === 3);
    const counts = await Promise.all(range(4).map((p) => world.queue(p).getWaitingCount()));
    expect(counts.reduce((a, b) => a + b)).toBe(3);
    expect(writer.stats().transport).toEqual({
      role: 'producer',
      connected: true,
      backlog: 3,
      maxBacklog: 3,
      parked: 0,
    });
    writer.pushAll(range(3, 20));
    expect(() => writer.push(23)).toThrow(expect.objectContaining({ code: 'BUFFER_FULL' }));

    const sink = recorder();
    consumer(world, { ...shape, processor: sink.processor });
    expect(await flushed).toMatchObject({ deadLettered: 0 });
    await writer.flush();
    await eventually(() => sink.calls.length === 23);
    expect(sink.items().sort((a, b) => a - b)).toEqual(range(23));
  });

  it('counts parked batches, so that a failing sink cannot fill Redis', async () => {
    const processor = () => Promise.reject(new Error('down'));
    const buffer = instance(world, { processor, retry: { attempts: 1 }, via: { maxBacklog: 1 } });
    await send(buffer, [1]);
    await eventually(() => buffer.stats().transport.parked === 1);
    const sent = send(buffer, [2]);
    await eventually(isHeldBack);
    expect(world.logs.join()).toContain('redrive or clear');
    expect(buffer.stats().processed).toBe(1);
    await buffer.clearDeadLetters();
    await sent;
  });

  it('shows what other instances add and take', async () => {
    const watcher = producer(world);
    await send(producer(world), [1], [2]);
    await eventually(() => watcher.stats().transport.backlog === 2);
    consumer(world, { processor: () => {} });
    await eventually(() => watcher.stats().transport.backlog === 0);
  });

  it('holds items while Redis is out of memory, and gives up none', async () => {
    const writer = producer(world, { retry: { attempts: 1 } });
    await writer.ready();
    await world.admin.config('SET', 'maxmemory', '1');
    const sent = send(writer, ['private']);
    await eventually(() => world.logs.length > 0);
    await world.admin.config('SET', 'maxmemory', '0');
    await sent;
    expect(writer.stats()).toMatchObject({ processed: 1, deadLettered: 0 });
    expect(await world.queue().getWaitingCount()).toBe(1);
    expect(world.logs.join()).not.toContain('private');
  });
});
