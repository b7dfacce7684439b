import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CounterBuffer, MapBuffer, QueueBuffer } from '../../lib/core/index.js';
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

// What version 1 left in Redis. Every later release must read it, so it is never written anew.
const fixture = JSON.parse(readFileSync(join(__dirname, 'fixtures/format-v1.json'), 'utf8'));
// The same for the fields and keys that were added to it, as the command that makes each key.
const extended = JSON.parse(
  readFileSync(join(__dirname, 'fixtures/format-v1-extended.json'), 'utf8'),
);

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

describeWithRedis('what was added to version 1', () => {
  const world = useRedis();

  async function resume(keys, options) {
    for (const [key, [command, ...args]] of Object.entries(keys)) {
      await world.admin.call(command, key, ...args);
    }
    const sink = recorder();
    const buffer = consumer(world, { processor: sink.processor, ...options });
    await drained(world);
    return { sink, buffer };
  }

  it('has a divided job go on with the parts that are left', async () => {
    const { sink } = await resume(extended.divided);
    expect(sink.calls.map(({ batch }) => batch)).toEqual([
      [2, 3],
      [4, 5, 6, 7],
    ]);
    for (const { id } of sink.calls) expect(JSON.stringify(extended.divided)).toContain(id);
  });

  it('has parked batches that are redriven unasked, and others that keep their ids', async () => {
    const now = Date.now.bind(Date);
    const shift = extended.writtenAt + 3_600_000 - now();
    const spy = jest.spyOn(Date, 'now').mockImplementation(() => now() + shift);
    world.later(() => spy.mockRestore());
    const { sink, buffer } = await resume(extended.parked, { retry: { autoRedrive: true } });
    await eventually(async () => (await buffer.deadLetters()).length === 2);
    expect(sink.items().sort()).toEqual(['in order', 'overtaken']);
    const letters = await buffer.deadLetters();
    expect(letters.map(({ item }) => item)).toEqual(['bad 1', 'bad 2']);
    expect(new Set(letters.map(({ batchId }) => batchId)).size).toBe(2);
  });

  it('has the redrive of a Map with merge park an outdated patch again', async () => {
    const { sink, buffer } = await resume(extended.merging, { kind: MapBuffer });
    expect(sink.items().map(({ value }) => value)).toEqual([{ city: 3 }, { name: 2 }]);
    expect(await buffer.deadLetters()).toMatchObject([
      { item: { key: 'a', value: { name: 1 } }, error: { code: '57P01' } },
    ]);
  });
});
