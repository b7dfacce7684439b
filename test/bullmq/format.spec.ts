import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CounterBuffer, MapBuffer, QueueBuffer } from '../../lib/core/index.js';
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

// What version 1 left in Redis. Every later release must read it, so it is never written anew.
const fixture = JSON.parse(readFileSync(join(__dirname, 'fixtures/format-v1.json'), 'utf8'));

const KINDS = {
  queue: {
    kind: QueueBuffer,
    items: [
      { user: 'zoë 🎉', at: new Date(1_700_000_000_000) },
      2n ** 70n,
      Buffer.from([0, 255]),
      new Map([[1, new Set(['a'])]]),
      undefined,
    ],
    write: (buffer) => buffer.pushAll(KINDS.queue.items),
  },
  map: {
    kind: MapBuffer,
    items: [
      { key: 'a', value: 1, version: 0, updates: 0 },
      { key: ['t', 1], value: 'home', version: 7n, updates: 0 },
    ],
    write: (buffer) => [buffer.put('a', 1), buffer.putNewer(['t', 1], 'home', 7n)],
  },
  counter: {
    kind: CounterBuffer,
    items: [{ key: '/home', count: 3 }],
    write: (buffer) => buffer.increment('/home', 3),
  },
};

describeWithRedis('version 1 of the job format', () => {
  const world = useRedis();

  describe.each(Object.entries(KINDS))('for a %s', (name, { kind, items, write }) => {
    const { layout, job } = fixture[name];

    it('is read', async () => {
      await world.admin.set('buffer:{views}:layout', layout);
      await world.addJob(job, job.id);
      const sink = recorder();
      await consumer(world, { kind, processor: sink.processor }).ready();
      await drained(world);
      expect(sink.calls).toMatchObject([{ id: job.id, trigger: 'flush' }]);
      expect(sink.items()).toEqual(items);
    });

    it('is what a producer writes', async () => {
      const writer = producer(world, { kind });
      write(writer);
      await writer.flush();
      const [{ id, name, data }] = await world.queue().getWaiting();
      expect({ name, data }).toEqual({ name: 'batch', data: { ...job, id } });
    });
  });

  it('has parked batches that are listed, superseded by key and redriven', async () => {
    const { batch, count, keys } = fixture.parked;
    await world.admin.rpush('buffer:{views}:parked', JSON.stringify(batch));
    await world.admin.set('buffer:{views}:parked-count', count);
    await world.admin.hset('buffer:{views}:parked-keys', keys);
    const sink = recorder();
    const buffer = instance(world, { kind: MapBuffer, processor: sink.processor });
    expect(await buffer.deadLetters()).toMatchObject(
      KINDS.map.items.map((item) => ({ item, error: { code: '57P01' }, reason: 'exhausted' })),
    );
    await send(buffer, { a: 2 });
    expect(await buffer.redrive()).toBe(2);
    await drained(world);
    expect(sink.items().map(({ value }) => value)).toEqual([2, 'home']);
  });
});
