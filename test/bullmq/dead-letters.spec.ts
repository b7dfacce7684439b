import { MapBuffer, NonRetryableError, PartialBatchError } from '../../lib/core/index.js';
import {
  consumer,
  describeWithRedis,
  drained,
  eventually,
  failing,
  instance,
  producer,
  range,
  recorder,
  send,
  SHORT_LOCK,
  useRedis,
} from './support/harness.js';
import { startProxy } from './support/lossy-proxy.js';

describeWithRedis('dead letters in Redis', () => {
  const world = useRedis();

  it('outlast the instance that gave up, and are listed by any other', async () => {
    const { buffer, sink } = failing(world, { retry: { attempts: 2, initialDelayMs: 1 } });
    await send(buffer, [new Date(1), 2n]);
    await drained(world);
    await buffer.stop();

    const other = producer(world);
    const error = expect.objectContaining({
      name: 'RangeError',
      message: 'too big',
      code: '22003',
    });
    const batchId = sink.calls[0].id;
    const failure = { error, attempts: 2, partition: 0, reason: 'exhausted', batchId };
    expect(await other.deadLetters()).toMatchObject([
      { ...failure, item: new Date(1) },
      { ...failure, item: 2n },
    ]);
    expect(other.stats().transport).toMatchObject({ parked: 2, backlog: 1 });
  });

  it('hold only the bad item under isolation, as it was before the processor had it', async () => {
    const stored = [];
    const processor = (batch) => {
      if (!batch.some(({ n }) => n === 5)) return void stored.push(...batch.map(({ n }) => n));
      batch.find(({ n }) => n === 5).touched = true;
      throw new NonRetryableError();
    };
    const buffer = instance(world, { processor, retry: { isolate: true } });
    await send(
      buffer,
      range(8).map((n) => ({ n })),
    );
    await drained(world);
    expect(stored).toEqual([0, 1, 2, 3, 4, 6, 7]);
    const letters = await buffer.deadLetters();
    expect(letters.map(({ item, reason }) => [item, reason])).toEqual([[{ n: 5 }, 'nonRetryable']]);
  });

  it('keep whatever was thrown', async () => {
    const unreadable = new Proxy({}, { get: (_, key) => key.missing.too });
    const thrown = ['text', undefined, unreadable];
    const processor = ([n]) => Promise.reject(thrown[n]);
    const buffer = instance(world, { processor, retry: { attempts: 1 } });
    await send(buffer, [0], [1], [2]);
    await drained(world);
    expect((await buffer.deadLetters()).map(({ error }) => error.message)).toEqual([
      'text',
      'undefined',
      expect.any(String),
    ]);
  });

  it('are not kept if onDeadLetter takes them', async () => {
    const taken = [];
    const { buffer } = failing(world, { onDeadLetter: (letters) => void taken.push(...letters) });
    await send(buffer, [1]);
    await drained(world);
    expect(taken).toMatchObject([{ item: 1 }]);
    expect(await buffer.deadLetters()).toEqual([]);
  });

  it('are redriven once and in order, though two instances ask together', async () => {
    const { buffer, sink } = failing(world, { processingBatchSize: 2 });
    await send(buffer, range(120));
    await drained(world);
    expect(await buffer.deadLetters()).toHaveLength(120);
    sink.isUp = true;
    const other = producer(world);
    await other.ready();
    const [here, there] = await Promise.all([buffer.redrive(), other.redrive()]);
    await drained(world);
    expect(here + there).toBe(120);
    expect(sink.delivered).toEqual(range(120));
    expect(await world.keys('*parked*')).toEqual([]);
  });

  it('keep the id of a whole batch through redrives, and give a part a new one', async () => {
    const sink = recorder(() => {
      const error = new NonRetryableError();
      if (sink.calls.length <= 2) throw error;
      if (sink.calls.length === 3) throw new PartialBatchError([{ index: 1, error }]);
    });
    const buffer = instance(world, { processor: sink.processor });
    await send(buffer, ['a', 'b']);
    for (const letters of [2, 2, 1]) {
      await drained(world);
      expect(await buffer.redrive()).toBe(letters);
    }
    await drained(world);
    const [{ id }, second, third, part] = sink.calls;
    expect([second, third]).toMatchObject([{ id, trigger: 'redrive' }, { id }]);
    expect(part.batch).toEqual(['b']);
    expect(part.id).not.toBe(id);
  });

  it('are cleared with all their keys', async () => {
    const { buffer } = failing(world, { kind: MapBuffer });
    await send(buffer, { a: 1, b: 2 }, { c: 3 });
    await drained(world);
    expect(await buffer.clearDeadLetters()).toBe(3);
    expect(buffer.stats().transport.parked).toBe(0);
    expect(await world.keys('*parked*')).toEqual([]);
  });

  it('wait for room if Redis is out of memory', async () => {
    const processor = async () => {
      await world.admin.config('SET', 'maxmemory', '1');
      throw new NonRetryableError();
    };
    await send(producer(world), [1]);
    const buffer = consumer(world, { processor });
    await eventually(() => world.logs.some((line) => line.includes('OOM')));
    await world.admin.config('SET', 'maxmemory', '0');
    await drained(world);
    expect(await buffer.deadLetters()).toMatchObject([{ item: 1 }]);
  });

  it('are not made twice by a job whose worker vanished just after parking them', async () => {
    const proxy = await startProxy(world);
    proxy.cutAtCompletion();
    const writer = producer(world);
    await send(writer, [1]);
    failing(world, {
      via: { connection: proxy.url, worker: { ...SHORT_LOCK, lockDuration: 2000 } },
    });
    await eventually(async () => (await writer.deadLetters()).length === 1);
    expect(await world.queue().getActiveCount()).toBe(1);

    const { sink } = failing(world, { via: { worker: SHORT_LOCK } });
    await drained(world);
    expect(sink.calls).toEqual([]);
    expect(await writer.deadLetters()).toHaveLength(1);
  });

  it('cannot be reached while Redis is down, and say so at once', async () => {
    const buffer = producer(world);
    await buffer.ready();
    await world.redis.kill();
    await eventually(() => !buffer.stats().transport.connected);
    for (const method of ['deadLetters', 'redrive', 'clearDeadLetters']) {
      await expect(buffer[method]()).rejects.toMatchObject({
        code: 'BUFFER_TRANSPORT_UNAVAILABLE',
      });
    }
  });
});
