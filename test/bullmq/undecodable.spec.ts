import { MapBuffer } from '../../lib/core/index.js';
import {
  consumer,
  describeWithRedis,
  drained,
  instance,
  producer,
  recorder,
  send,
  useRedis,
} from './support/harness.js';

const jobOf = (...bytes) => ({
  v: 1,
  id: 'a',
  trigger: 'size',
  bytes: 0,
  items: Buffer.from(bytes).toString('base64'),
});

describeWithRedis('a job that cannot be decoded', () => {
  const world = useRedis();

  async function consumeWithOneBehind() {
    await send(producer(world), ['next']);
    const sink = recorder();
    const buffer = consumer(world, { processor: sink.processor });
    await drained(world);
    expect(sink.items()).toEqual(['next']);
    return buffer.deadLetters();
  }

  it.each([
    ['is of a newer format', { ...jobOf(0, 0, 0, 1, 7), v: 2 }, /version 2/],
    ['is no batch', { private: 'data' }, /not a batch/],
    ['is null', null, /not a batch/],
    ['has no items', jobOf(), /cut short/],
    ['is cut short', jobOf(0, 0, 0, 9, 7), /cut short/],
    ['has bytes that the codec refuses', jobOf(0, 0, 0, 1, 0xa5), /the codec threw/],
  ])('is dead-lettered, and blocks nothing, if it %s', async (_, data, message) => {
    const { id } = await world.addJob({});
    await world.admin.hset(`buffer:{views}-0:${id}`, 'data', JSON.stringify(data));
    const error = { code: 'BUFFER_UNDECODABLE', message: expect.stringMatching(message) };
    expect(await consumeWithOneBehind()).toMatchObject([
      { item: data, error, attempts: 0, partition: 0, reason: 'undecodable' },
    ]);
    expect(world.logs.join()).toMatch(message);
    expect(world.logs.join()).not.toContain('private');
  });

  it('is dead-lettered even if it is not JSON', async () => {
    const { id } = await world.addJob({});
    await world.admin.hset(`buffer:{views}-0:${id}`, 'data', '{"v":');
    expect(await consumeWithOneBehind()).toMatchObject([{ item: '{"v":', reason: 'undecodable' }]);
  });

  it('goes to onDeadLetter if there is one', async () => {
    await world.addJob({ v: 2 });
    const taken = [];
    const onDeadLetter = (letters) => void taken.push(...letters);
    const buffer = consumer(world, { processor: () => {}, onDeadLetter });
    await drained(world);
    expect(taken).toMatchObject([{ item: { v: 2 }, reason: 'undecodable' }]);
    expect(await buffer.deadLetters()).toEqual([]);
  });

  it('is redriven as it was, with its id, to an instance that can read it', async () => {
    await send(producer(world), [1, 2]);
    const [{ id }] = await world.queue().getWaiting();
    const codec = { encode: () => Buffer.alloc(0), decode: () => JSON.parse('{') };
    const old = consumer(world, { processor: () => {}, via: { codec } });
    await drained(world);
    await old.stop();

    const sink = recorder();
    expect(await consumer(world, { processor: sink.processor }).redrive()).toBe(1);
    await drained(world);
    expect(sink.calls).toMatchObject([{ batch: [1, 2], id }]);
  });

  it('is not redriven for a Map, since its keys may have newer values', async () => {
    await world.addJob(jobOf(0, 0, 0, 1, 7));
    const sink = recorder(() => Promise.reject(new Error('down')));
    const options = { kind: MapBuffer, processor: sink.processor, retry: { attempts: 1 } };
    const buffer = instance(world, options);
    await send(buffer, { a: 1 });
    await drained(world);
    expect(await buffer.redrive()).toBe(1);
    await drained(world);
    expect(sink.items()).toMatchObject([{ key: 'a' }, { key: 'a' }]);
    expect(world.logs.join()).toContain('left 1 undecodable job parked');
    expect(await buffer.clearDeadLetters()).toBe(2);
  });

  it('includes a Map job whose codec gives back a key that is no key', async () => {
    const codec = { encode: () => Buffer.alloc(0), decode: () => ({ key: new Set(), value: 1 }) };
    const processor = () => Promise.reject(new Error('down'));
    const options = { kind: MapBuffer, processor, retry: { attempts: 1 }, via: { codec } };
    const buffer = instance(world, options);
    await send(buffer, { a: 1 });
    await drained(world);
    expect(await buffer.deadLetters()).toMatchObject([{ reason: 'undecodable', attempts: 0 }]);
  });

  it('does not hide the other letters if it is a damaged parked batch', async () => {
    await world.admin.rpush('buffer:{views}:parked', 'damaged');
    await world.addJob({ v: 2 });
    const letters = await consumeWithOneBehind();
    expect(letters.map(({ item }) => item)).toEqual(['damaged', { v: 2 }]);
    expect(await producer(world).clearDeadLetters()).toBe(2);
  });
});
