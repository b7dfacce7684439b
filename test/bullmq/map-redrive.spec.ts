import { MapBuffer, NonRetryableError } from '../../lib/core/index.js';
import {
  describeWithRedis,
  drained,
  eventually,
  failing,
  instance,
  latch,
  producer,
  recorder,
  send,
  useRedis,
} from './support/harness.js';

describeWithRedis("a Map's dead letters in Redis", () => {
  const world = useRedis();
  const pairs = (entries) => entries.map(({ key, value }) => [key, value]);

  it('never put an older value over one that was delivered since', async () => {
    const { buffer, sink } = failing(world, { kind: MapBuffer });
    await send(
      buffer,
      new Map([
        [['t', 1], 'old'],
        [['t', '1'], 'only'],
      ]),
    );
    await drained(world);
    sink.isUp = true;
    await send(producer(world, { kind: MapBuffer }), [[['t', 1], 'new']]);
    await drained(world);
    await buffer.redrive();
    await drained(world);
    expect(pairs(sink.delivered)).toEqual([
      [['t', 1], 'new'],
      [['t', '1'], 'only'],
    ]);
    expect(sink.calls[2].id).not.toBe(sink.calls[0].id);
    expect(await world.keys('*parked*')).toEqual([]);
  });

  it('never put one over a value that was still queued when the redrive was asked for', async () => {
    const { open, opened } = latch();
    const sink = recorder(([{ value }]) => {
      if (value === 'old') throw new NonRetryableError();
      return opened;
    });
    const buffer = instance(world, { kind: MapBuffer, processor: sink.processor });
    await send(buffer, { a: 'old' }, { b: 'slow' }, { a: 'new' });
    await eventually(() => sink.calls.length === 2);
    expect(await buffer.redrive()).toBe(1);
    open();
    await drained(world);
    expect(sink.items().map(({ value }) => value)).toEqual(['old', 'slow', 'new']);
  });

  it('redrive only the last of several parked values, however often it fails', async () => {
    const { buffer, sink } = failing(world, { kind: MapBuffer });
    await send(buffer, { a: 1 }, { a: 2 });
    await drained(world);
    await buffer.redrive();
    await drained(world);
    sink.isUp = true;
    await buffer.redrive();
    await drained(world);
    expect(sink.items().map(({ value }) => value)).toEqual([1, 2, 2, 2]);
  });

  it('keep a parked version that is higher than the one delivered since', async () => {
    const { buffer, sink } = failing(world, { kind: MapBuffer });
    buffer.putAllNewer([
      ['a', 'v5', 5],
      ['b', 'v5', 5],
    ]);
    await buffer.flush();
    await drained(world);
    sink.isUp = true;
    const other = producer(world, { kind: MapBuffer });
    other.putAllNewer([
      ['a', 'v4', 4n],
      ['b', 'v6', 6n],
    ]);
    await other.flush();
    await buffer.redrive();
    await drained(world);
    expect(pairs(sink.delivered)).toEqual([
      ['a', 'v4'],
      ['b', 'v6'],
      ['a', 'v5'],
    ]);
  });

  describe('with merge', () => {
    const merging = { kind: MapBuffer, merge: (previous, next) => ({ ...previous, ...next }) };
    const error = { code: '22003' };

    it('keep a patch parked once a later one was delivered, and redrive the others', async () => {
      const { buffer, sink } = failing(world, merging);
      await send(buffer, { a: { name: 1 }, b: { name: 2 } });
      await drained(world);
      sink.isUp = true;
      await send(buffer, { a: { city: 3 } });
      await drained(world);
      for (const redriven of [1, 0]) {
        expect(await buffer.redrive()).toBe(redriven);
        await drained(world);
        expect(await buffer.deadLetters()).toMatchObject([{ item: { value: { name: 1 } }, error }]);
      }
      expect(sink.delivered.map(({ value }) => value)).toEqual([{ city: 3 }, { name: 2 }]);
      expect(buffer.stats().transport.parked).toBe(1);
    });

    it('park it again if the later one was still queued, though only the writer has merge', async () => {
      const writer = producer(world, merging);
      const first = failing(world, { kind: MapBuffer });
      await send(writer, { a: { name: 1 } });
      await drained(world);
      await first.buffer.stop();
      await send(writer, { a: { city: 3 } });
      expect(await producer(world, { kind: MapBuffer }).redrive()).toBe(1);

      const sink = recorder();
      instance(world, { kind: MapBuffer, processor: sink.processor });
      await drained(world);
      expect(pairs(sink.items())).toEqual([['a', { city: 3 }]]);
      expect(await writer.deadLetters()).toMatchObject([{ item: { value: { name: 1 } }, error }]);
    });
  });
});
