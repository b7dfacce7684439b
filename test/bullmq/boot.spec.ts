import { inspect } from 'node:util';
import { Redis } from 'ioredis';
import { TransportError } from '../../lib/bullmq/index.js';
import { MapBuffer } from '../../lib/core/index.js';
import { FakeClock } from '../support/fake-clock.js';
import {
  consumer,
  describeWithRedis,
  drained,
  eventually,
  instance,
  producer,
  recorder,
  send,
  useRedis,
} from './support/harness.js';

const PASSWORD = 's3cret/@:';

describeWithRedis('booting with the transport', () => {
  const world = useRedis({ password: PASSWORD, appendOnly: true });
  const connections = async () => (await world.admin.client('LIST')).trim().split('\n').length - 1;
  const failureOf = (buffer) => buffer.ready().catch((error) => error);

  it('requires partitions', () => {
    expect(() => producer(world, { partitions: undefined })).toThrow(/partitions/);
  });

  it.each([
    ['partitions', { partitions: 2 }, /queue with partitions: 2.*queue with partitions: 1/],
    ['the kind', { kind: MapBuffer }, /map with partitions: 1.*queue with partitions: 1/],
  ])('refuses an instance that disagrees on %s', async (_, options, message) => {
    await producer(world).ready();
    const error = await failureOf(instance(world, { ...options, processor: () => {} }));
    expect(error).toBeInstanceOf(TransportError);
    expect(error).toMatchObject({ code: 'BUFFER_TRANSPORT_MISMATCH', buffer: 'views' });
    expect(error.message).toMatch(message);
    await eventually(async () => (await connections()) === 1);
  });

  it('lets one of two that disagree win when they boot together', async () => {
    const boots = [1, 2].map((partitions) => producer(world, { partitions }).ready());
    const outcomes = (await Promise.allSettled(boots)).map(({ status }) => status);
    expect(outcomes.sort()).toEqual(['fulfilled', 'rejected']);
  });

  it('takes a new count once the key that the error names is deleted', async () => {
    const old = producer(world);
    await old.ready();
    await old.stop();
    const { message } = await failureOf(producer(world, { partitions: 2 }));
    expect(await world.admin.del(/key (\S+)\.$/.exec(message)[1])).toBe(1);
    await expect(producer(world, { partitions: 2 }).ready()).resolves.toBeUndefined();
  });

  it('boots while Redis is down, and delivers when it comes up', async () => {
    await world.redis.kill();
    const sink = recorder();
    const buffer = instance(world, { processor: sink.processor, retry: { attempts: 1 } });
    await buffer.ready();
    expect(buffer.stats().transport.connected).toBe(false);
    const sent = send(buffer, [1]);
    await world.redis.restart();
    await sent;
    await eventually(() => sink.calls.length === 1);
    expect(buffer.stats().transport.connected).toBe(true);
    expect(world.logs.join()).toContain('ECONNREFUSED');
    expect(world.logs.join()).not.toContain('s3cret');
  });

  it('boots after five seconds if Redis does not answer', async () => {
    world.redis.pause();
    const clock = new FakeClock();
    const buffer = producer(world, { clock });
    await clock.until(buffer.ready());
    expect(clock.now()).toBe(5000);
    expect(buffer.stats().transport.connected).toBe(false);
    await clock.until(buffer.stop());
  });

  it('neither sends nor takes a job if it learns only later that it disagrees', async () => {
    const first = producer(world);
    await send(first, ['theirs']);
    await first.stop();
    await world.redis.kill();
    const sink = recorder();
    const late = instance(world, { partitions: 2, partitionKey: 0, processor: sink.processor });
    await late.ready();
    late.push('ours');
    late.flush().catch(() => undefined);
    await world.redis.restart();

    await eventually(() => world.logs.some((line) => line.includes('but Redis holds a queue')));
    expect(late.stats()).toMatchObject({ processed: 0, transport: { connected: false } });
    expect(await connections()).toBe(1);
    await expect(late.redrive()).rejects.toMatchObject({ code: 'BUFFER_TRANSPORT_MISMATCH' });
    expect((await late.stop({ timeoutMs: 100 })).undelivered).toEqual(['ours']);
    expect(sink.calls).toEqual([]);
    expect(await world.queue().getWaitingCount()).toBe(1);
  });

  it('dismisses its workers while Redis holds another layout', async () => {
    const sink = recorder();
    consumer(world, { processor: sink.processor });
    await eventually(async () => (await connections()) === 2);
    await world.admin.set('buffer:{views}:layout', 'queue/2');
    await eventually(async () => (await connections()) === 1);
    await world.admin.set('buffer:{views}:layout', 'queue/1');
    await send(producer(world), [1]);
    await eventually(() => sink.calls.length === 1);
  });

  it('restores the layout and the concurrency before it sends to a Redis that lost them', async () => {
    const writer = producer(world);
    await writer.ready();
    await world.admin.flushall();
    await send(writer, [1]);
    expect(await world.admin.get('buffer:{views}:layout')).toBe('queue/1');
    expect(await world.queue().getGlobalConcurrency()).toBe(1);
  });

  it.each([
    ['a wrong password', (port) => `redis://:wr0ng@127.0.0.1:${port}`],
    ['a wrong user', (port) => ({ host: '127.0.0.1', port, username: 'x', password: PASSWORD })],
    ['no password', (port) => `redis://127.0.0.1:${port}`],
  ])('refuses to boot with %s, and shows none', async (_, connectionTo) => {
    const error = await failureOf(
      producer(world, { via: { connection: connectionTo(world.redis.port) } }),
    );
    expect(error).toMatchObject({ code: 'BUFFER_TRANSPORT_DENIED' });
    const shown = inspect([error, world.logs], { depth: null, showHidden: true });
    expect(shown).not.toMatch(/s3cret|wr0ng/);
  });

  it("copies a client whatever its options, and leaves it the user's", async () => {
    const options = { maxRetriesPerRequest: 3, enableOfflineQueue: false, lazyConnect: true };
    const client = new Redis(world.redis.url, options);
    world.later(() => client.disconnect());
    await client.connect();
    const sink = recorder();
    const buffer = instance(world, { processor: sink.processor, via: { connection: client } });
    await send(buffer, [1]);
    await drained(world);
    await buffer.stop();
    expect(sink.items()).toEqual([1]);
    expect(await client.ping()).toBe('PONG');
  });

  it('opens one connection, and one more for each partition that it consumes', async () => {
    const writer = producer(world, { partitions: 12 });
    await writer.ready();
    expect(await connections()).toBe(1);
    const reader = consumer(world, { partitions: 12, processor: () => {} });
    await eventually(async () => (await connections()) === 1 + 13);
    await Promise.all([writer.stop(), reader.stop()]);
    await eventually(async () => (await connections()) === 0);
    expect(world.logs).toEqual([]);
  });

  it('warns of a Redis that may evict jobs', async () => {
    await world.admin.config('SET', 'maxmemory-policy', 'allkeys-lru');
    await producer(world).ready();
    await eventually(() => world.logs.some((line) => /allkeys-lru.*noeviction/.test(line)));
  });
});
