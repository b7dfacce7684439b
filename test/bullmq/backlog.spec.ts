import {
  consumer,
  describeWithRedis,
  eventually,
  failing,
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

  it('counts the jobs of a queue that an operator has paused', async () => {
    await world.queue().pause();
    const sink = recorder();
    const options = { processor: sink.processor, processingBatchSize: 1, via: { maxBacklog: 5 } };
    const buffer = instance(world, options);
    buffer.pushAll(range(50));
    const flushed = buffer.flush();
    await eventually(isHeldBack);
    expect(buffer.stats()).toMatchObject({ processed: 5, transport: { backlog: 5 } });
    expect(await world.queue().getWaitingCount()).toBe(5);
    await world.queue().resume();
    await flushed;
    await eventually(() => expect(sink.items()).toEqual(range(50)));
  });

  it('tries no parked batch in a paused queue, and loses no job when it resumes', async () => {
    const retry = { attempts: 1, initialDelayMs: 1, maxDelayMs: 1 };
    const { buffer, sink } = failing(world, { retry: { ...retry, autoRedrive: true } });
    await send(buffer, [1]);
    await eventually(async () => (await buffer.deadLetters()).length === 1);
    await world.queue().pause();
    await eventually(async () => (await world.queue().getActiveCount()) === 0);
    sink.isUp = true;
    await send(buffer, [2]);
    const lastTurn = () => world.admin.hget('buffer:{views}:retry-turn', 'at');
    const before = await lastTurn();
    await eventually(async () => (await lastTurn()) !== before);
    // BullMQ 5 moves one list over the other at each pause, and at a resume.
    await world.queue().pause();
    expect(sink.delivered).toEqual([]);
    await world.queue().resume();
    await eventually(() => expect(sink.delivered).toEqual([1, 2]));
    await eventually(() => buffer.stats().transport.backlog === 0);
    expect(await world.keys('*-0:retry-*')).toEqual([]);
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
