import { channel } from 'node:diagnostics_channel';
import {
  CounterBuffer,
  DispenserBuffer,
  MapBuffer,
  NonRetryableError,
  RingBuffer,
} from '../../lib/core/index.js';
import { instrumentBuffers } from '../../lib/otel/index.js';
import { logger, queueOf, startSdk } from './sdk.js';

describe('metrics', () => {
  let sdk;
  beforeEach(() => (sdk = startSdk()));

  it("show auto's tuning, and the letters that it dropped", async () => {
    const processor = () => Promise.reject(new NonRetryableError());
    const { queue, clock } = queueOf({ auto: true, capacity: 20, processor });
    instrumentBuffers(queue, sdk.providers);
    queue.pushAll([1, 2, 3, 4, 5]);
    await clock.until(queue.flush());

    expect(await sdk.figures('views')).toMatchObject({
      ...{ parked: 2, 'letters.dropped': 3 },
      ...{ 'tuning.batch_size': 100, 'tuning.pace': 0.01 },
    });
  });

  it('follow a Queue through overload, a retry and dead letters', async () => {
    const { queue, clock } = queueOf({
      capacity: 10,
      overflow: 'dropNewest',
      processingBatchSize: 4,
      retry: { attempts: 2 },
      processor: async (batch) => {
        await new Promise((resolve) => clock.setTimer(resolve, 200));
        if (batch.includes(9)) throw new Error('down');
      },
    });
    instrumentBuffers(queue, sdk.providers);

    queue.pushAll([1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13]);
    expect(await sdk.figures('views')).toMatchObject({ size: 10, in_flight: 0, dropped: 3 });
    await clock.advance(250);
    expect(await sdk.figures('views')).toMatchObject({ size: 0, in_flight: 6, oldest_age: 0.25 });
    await clock.until(queue.stop());
    expect(() => queue.push(14)).toThrow();

    expect(await sdk.figures('views')).toEqual({
      ...{ size: 0, in_flight: 0, parked: 2, capacity: 10, oldest_age: 0 },
      ...{ written: 13, rejected: 1, processed: 8, dropped: 3, dead_lettered: 2 },
      ...{ merged: 0, removed: 0, retries: 1 },
      'batch.size success': expect.objectContaining({ count: 2, sum: 8 }),
      'batch.size failure': expect.objectContaining({ count: 2, sum: 4 }),
      'batch.duration success': expect.objectContaining({ count: 2, sum: 0.4 }),
      'batch.duration failure': expect.objectContaining({ count: 2, sum: expect.closeTo(0.4) }),
    });
  });

  it('cover the other four kinds, and name no key', async () => {
    const map = new MapBuffer({ name: 'map', processor() {} });
    const counter = new CounterBuffer({ name: 'counter', processor() {} });
    const dispenser = new DispenserBuffer({
      name: 'dispenser',
      capacity: 2,
      overflow: 'dropOldest',
      logger,
    });
    const ring = new RingBuffer({ name: 'ring', capacity: 2 });
    instrumentBuffers([map, counter, dispenser, ring], sdk.providers);

    map.putAll([
      ['a', 1],
      ['a', 2],
      ['b', 1],
    ]);
    map.delete('b');
    for (const key of ['a', 'a', 'b']) counter.increment(key);
    dispenser.append([1, 2, 3]);
    for (const event of [1, 2, 3]) ring.write(event);
    await Promise.all([map.stop(), counter.stop(), dispenser.stop({ timeoutMs: 0 })]);

    expect(await sdk.figures('map')).toMatchObject({
      written: 3,
      merged: 1,
      removed: 1,
      processed: 1,
    });
    expect(await sdk.figures('counter')).toMatchObject({ written: 3, merged: 1, processed: 2 });
    expect(await sdk.figures('dispenser')).toEqual({
      ...{ size: 0, in_flight: 0, parked: 2, capacity: 2, oldest_age: 0 },
      ...{ written: 3, rejected: 0, processed: 0, dropped: 1, dead_lettered: 2 },
    });
    expect(await sdk.figures('ring')).toEqual({
      ...{ size: 2, capacity: 2, written: 3, rejected: 0, consumed: 0, removed: 0, dropped: 1 },
    });
    for (const { attributes } of await sdk.points()) {
      const { 'partitioned_buffer.name': name, 'partitioned_buffer.outcome': outcome } = attributes;
      expect(attributes).toEqual({
        'partitioned_buffer.name': name,
        'partitioned_buffer.type': name,
        'partitioned_buffer.outcome': outcome,
      });
    }
  });

  it("show a transport's backlog and letters", async () => {
    const { queue } = queueOf();
    const stats = { ...queue.stats(), transport: { backlog: 7, parked: 3 } };
    jest.spyOn(queue, 'stats').mockReturnValue(stats);
    instrumentBuffers(queue, sdk.providers);

    expect(await sdk.figures('views')).toMatchObject({
      'transport.backlog': 7,
      'transport.parked': 3,
    });
  });

  it('show a pause from when it is first seen, and its end', async () => {
    const { queue } = queueOf();
    instrumentBuffers(queue, sdk.providers);
    expect(await sdk.figures('views')).not.toHaveProperty('paused');

    queue.pause();
    expect(await sdk.figures('views')).toMatchObject({ paused: 1 });
    queue.resume();
    expect(await sdk.figures('views')).toMatchObject({ paused: 0 });
  });

  it('follow a breaker through its states', async () => {
    let answer = () => Promise.reject(new Error('down'));
    const circuitBreaker = { breakThreshold: 1, cooldownTimeMs: 1000 };
    const { queue, clock } = queueOf({ circuitBreaker, processor: () => answer() });
    instrumentBuffers(queue, sdk.providers);
    const states = async () =>
      (await sdk.points())
        .filter(({ name, value }) => name.endsWith('breaker.status') && value !== 0)
        .map(({ attributes }) => attributes['partitioned_buffer.breaker.state']);

    queue.push(1);
    const flushed = queue.flush();
    await clock.advance(10);
    expect(await states()).toEqual(['open']);
    answer = () => new Promise((resolve) => clock.setTimer(resolve, 500));
    await clock.advance(1100);
    expect(await states()).toEqual(['half_open']);
    queue.pushAll(Array(50).fill(2));
    await clock.until(flushed.then(() => queue.stop()));
    expect(await states()).toEqual(['closed']);
  });

  it("show a journal's replay", async () => {
    const { queue } = queueOf();
    const stats = { ...queue.stats(), journal: { replaying: true, unread: 7 } };
    jest.spyOn(queue, 'stats').mockReturnValue(stats);
    instrumentBuffers(queue, sdk.providers);

    expect(await sdk.figures('views')).toMatchObject({
      'journal.replaying': 1,
      'journal.unread': 7,
      'journal.failing': 0,
    });
  });

  it('keep twenty types of error apart, however many codes there are', async () => {
    const { queue, clock } = queueOf({
      processingBatchSize: 1,
      retry: { attempts: 1 },
      processor: ([code]) => Promise.reject(Object.assign(new Error(), { code })),
    });
    instrumentBuffers(queue, sdk.providers);
    queue.pushAll([...Array(100).keys(), 0]);
    await clock.until(queue.flush());

    const durations = (await sdk.points()).filter(({ name }) => name.endsWith('batch.duration'));
    const counts = Object.fromEntries(
      durations.map(({ attributes, value }) => [attributes['error.type'], value.count]),
    );
    expect(durations).toHaveLength(21);
    expect(counts).toMatchObject({ 'Error 0': 2, 'Error 19': 1, _OTHER: 80 });
  });

  it('add nothing to a write, and read the stats once for a collection', async () => {
    const { queue, clock } = queueOf();
    const [on, stats] = [jest.spyOn(queue, 'on'), jest.spyOn(queue, 'stats')];
    instrumentBuffers(queue, sdk.providers);

    queue.pushAll([1, 2, 3]);
    await sdk.points();

    expect(stats).toHaveBeenCalledTimes(1);
    expect(on.mock.calls.map(([event]) => event)).not.toContain('write');
    expect(channel('partitioned-buffer:write').hasSubscribers).toBe(false);
    await clock.until(queue.stop());
  });

  it('stop when undone, and can then begin again', async () => {
    const { queue, clock } = queueOf();
    const undo = instrumentBuffers(queue, sdk.providers);
    undo();
    queue.push(1);
    await clock.until(queue.flush());
    expect(await sdk.points()).toEqual([]);
    expect(sdk.spans()).toEqual([]);

    instrumentBuffers(queue, sdk.providers);
    undo();

    expect(await sdk.figures('views')).toMatchObject({ processed: 1 });
    expect(() => instrumentBuffers(queue)).toThrow('Buffer "views", which is instrumented already');
  });

  it.each([
    ['a registry', () => [{ list() {} }], 'must be a buffer or an array'],
    ['a hole', (queue) => [[queue, undefined]], 'must be a buffer or an array'],
    ['one name twice', (queue) => [[queue, queueOf().queue]], "series would mix; got 'views'"],
    ['an unknown option', (queue) => [queue, { meter: {} }], 'meter is not an option'],
    ['a wrong provider', (queue) => [queue, { meterProvider: {} }], 'must be a MeterProvider'],
  ])('refuse %s, and instrument nothing', (_, argumentsOf, message) => {
    const { queue } = queueOf();

    expect(() => instrumentBuffers(...argumentsOf(queue))).toThrow(
      expect.objectContaining({
        code: 'BUFFER_INVALID_OPTIONS',
        message: expect.stringContaining(message),
      }),
    );
    expect(() => instrumentBuffers(queue)).not.toThrow();
  });
});
