import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as delay } from 'node:timers/promises';
import { bullmqTransport } from '../../lib/bullmq/index.js';
import { CounterBuffer, MapBuffer } from '../../lib/core/index.js';
import { TokenBucketRateLimiter } from '../../lib/flow/index.js';
import {
  consumer,
  describeWithRedis,
  drained,
  eventually,
  instance,
  producer,
  range,
  recorder,
  send,
  untilAbort,
  useRedis,
} from './support/harness.js';

describeWithRedis('delivery through BullMQ', () => {
  const world = useRedis();

  it('takes a batch from a producer to a consumer as one job with its id', async () => {
    const writer = producer(world);
    await send(writer, ['a', 'b']);
    expect(writer.stats()).toMatchObject({ written: 2, processed: 2, size: 0, inFlight: 0 });
    const jobs = await world.queue().getWaiting();
    expect(jobs).toHaveLength(1);
    expect(await world.queue().getGlobalConcurrency()).toBe(1);

    const sink = recorder();
    consumer(world, { processor: sink.processor, meta: 'here' });
    await drained(world);
    expect(sink.calls).toMatchObject([
      {
        batch: ['a', 'b'],
        id: jobs[0].id,
        partition: 0,
        attempt: 1,
        trigger: 'flush',
        meta: 'here',
      },
    ]);
  });

  it('keeps order per key, with one call per partition at a time, over two instances', async () => {
    const busy = new Set();
    const seen = [];
    const processor = async (batch, { partition }) => {
      seen.push(...(busy.has(partition) ? ['overlap'] : batch));
      busy.add(partition);
      await delay(2);
      busy.delete(partition);
    };
    const options = { partitions: 3, partitionKey: (n) => n % 7, processor };
    await instance(world, options).ready();
    await send(instance(world, options), range(700));
    await eventually(() => seen.length >= 700);
    for (const key of range(7)) {
      expect(seen.filter((n) => n % 7 === key)).toEqual(range(100).map((n) => n * 7 + key));
    }
  });

  it('carries the entries of a Map and the totals of a Counter', async () => {
    const sink = recorder();
    const map = instance(world, { kind: MapBuffer, name: 'map', processor: sink.processor });
    map.putNewer(['t', 1], 'old', 1n);
    map.putNewer(['t', 1], 'new', 2n);
    await map.flush();
    await eventually(() => sink.calls.length === 1);

    const counter = instance(world, { kind: CounterBuffer, processor: sink.processor });
    counter.increment('page', 2);
    counter.increment('page', 3);
    await counter.flush();
    await eventually(() => sink.calls.length === 2);
    expect(sink.items()).toEqual([
      { key: ['t', 1], value: 'new', version: 2n, updates: 1 },
      { key: 'page', count: 5 },
    ]);
  });

  it('brings values through as they were, and refuses at the write what it cannot', async () => {
    const sink = recorder();
    const buffer = instance(world, { processor: sink.processor });
    const values = [new Date(5), 2n ** 70n, Buffer.from([0, 255]), new Map([[1, new Set('a')]])];
    values.push(undefined, null, '', '日本語 🎉', { nested: [undefined] });
    expect(() => buffer.push({ call: () => 1 })).toThrow(
      expect.objectContaining({ code: 'BUFFER_UNENCODABLE' }),
    );
    await send(buffer, values);
    await drained(world);
    expect(sink.items()).toEqual(values);
  });

  it('uses the codec it is given, even for an item of no bytes', async () => {
    const codec = { encode: (text) => Buffer.from(text), decode: (bytes) => `<${bytes}>` };
    const sink = recorder();
    await send(instance(world, { processor: sink.processor, via: { codec } }), ['', 'a', '']);
    await drained(world);
    expect(sink.items()).toEqual(['<>', '<a>', '<>']);
  });

  it('refuses a write on a consumer, and a wait for the processor anywhere', async () => {
    const unsupported = expect.objectContaining({ code: 'BUFFER_UNSUPPORTED' });
    expect(() => consumer(world, { processor: () => {} }).push(1)).toThrow(unsupported);
    await expect(producer(world).pushAsync(1, { until: 'processed' })).rejects.toEqual(unsupported);
  });

  it("resolves until: 'durable' once Redis has the item", async () => {
    await producer(world).pushAsync(1, { until: 'durable' });
    expect(await world.queue().getWaitingCount()).toBe(1);
  });

  it('times out and retries inside the job, ahead of later batches', async () => {
    const sink = recorder(([item], { attempt, signal }) => {
      if (item === 1 && attempt === 1) return untilAbort(signal);
      if (item === 1 && attempt === 2) throw new Error('down');
    });
    await send(producer(world), [1], [2]);
    const retry = { initialDelayMs: 1 };
    consumer(world, { processor: sink.processor, processingTimeoutMs: 50, retry });
    await drained(world);
    expect(sink.items()).toEqual([1, 1, 1, 2]);
    expect(new Set(sink.calls.slice(0, 3).map((call) => call.id)).size).toBe(1);
  });

  it('applies the rate limit and the breaker where the processor runs', async () => {
    const never = 3_600_000;
    const rateLimit = new TokenBucketRateLimiter({ capacity: 1, refillIntervalMs: never });
    const limited = recorder();
    await send(instance(world, { processor: limited.processor, rateLimit }), [1], [2], [3]);
    await eventually(async () => (await world.queue().getWaitingCount()) === 1);
    expect(limited.items()).toEqual([1]);

    const failing = recorder(() => Promise.reject(new Error('down')));
    const circuitBreaker = { breakThreshold: 1, cooldownTimeMs: never };
    const broken = instance(world, {
      name: 'broken',
      processor: failing.processor,
      circuitBreaker,
    });
    await send(broken, [1]);
    await eventually(() => broken.stats().breaker === 'open');
    await send(broken, [2]);
    expect(failing.items()).toEqual([1]);
  });

  it("passes worker options on, such as BullMQ's own limiter", async () => {
    const sink = recorder();
    const worker = { limiter: { max: 1, duration: 3_600_000 } };
    await send(producer(world), [1], [2]);
    consumer(world, { processor: sink.processor, via: { worker } });
    const queue = world.queue();
    await eventually(async () => sink.calls.length > 0 && (await queue.getActiveCount()) === 0);
    expect(sink.items()).toEqual([1]);
  });

  it('removes finished jobs, and keeps one receipt however many batches went by', async () => {
    await send(instance(world, { processor: () => {} }), range(3000));
    await drained(world);
    const own = /:(layout|meta|id|events|marker|stalled|stalled-check)$/;
    expect((await world.keys()).filter((key) => !own.test(key))).toEqual([
      expect.stringContaining(':de:'),
    ]);
    const [receipt] = await world.keys('*:de:*');
    expect(await world.admin.pttl(receipt)).toBeGreaterThan(0);
    expect(await world.admin.xlen('buffer:{views}-0:events')).toBeLessThan(300);
  });

  it('gives an instance that joins a turn at a partition that never runs empty', async () => {
    await send(producer(world, { processingBatchSize: 1 }), range(400));
    const [first, second] = [recorder(() => delay(50)), recorder(() => delay(50))];
    consumer(world, { processor: first.processor });
    await eventually(() => first.calls.length > 0);
    consumer(world, { processor: second.processor });
    await eventually(() => second.calls.length > 0);
    const [handedOver] = second.items();
    expect(first.items().slice(0, handedOver)).toEqual(range(handedOver));
  });

  it('keeps apart names that BullMQ forbids or that look alike, on one transport', async () => {
    const transport = bullmqTransport({ connection: world.redis.url });
    const names = ['a:b', 'a%003ab', 'a b', '{a}', '}', '日本', '\ud800', '\ud801'];
    const seen = [];
    const processor = ([n], { buffer }) => void seen.push([buffer, n]);
    await Promise.all(
      names.map((name, n) => send(instance(world, { name, transport, processor }), [n])),
    );
    await eventually(() => seen.length === names.length);
    expect(seen.sort((a, b) => a[1] - b[1])).toEqual(names.map((name, n) => [name, n]));
    expect(await world.keys('*:layout')).toHaveLength(names.length);
  });

  it('keeps every key under its prefix', async () => {
    await send(producer(world, { via: { prefix: 'shop:eu' } }), [1]);
    expect(await world.keys('shop:eu:{views}*')).toEqual(await world.keys());
  });

  it('runs the processor outside the context that made the buffer or wrote to it', async () => {
    const storage = new AsyncLocalStorage();
    const contexts = [];
    const processor = () => void contexts.push(storage.getStore());
    await storage.run('request', () => send(instance(world, { processor }), [1]));
    await drained(world);
    expect(contexts).toEqual([undefined]);
  });
});
