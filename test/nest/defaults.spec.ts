import { getBufferToken } from '../../lib/index.js';
import { bootWith, nextEvent } from './support.js';

const processor = () => {};

describe('defaults', () => {
  const statsOf = async (definition, defaults) =>
    (await bootWith([definition], [], { defaults })).get(getBufferToken(definition)).stats();
  const triggersOf = async (options, defaults) =>
    (await statsOf({ processor, ...options }, defaults)).partitions[0].triggers;

  it('merge under a definition, nested ones key by key', async () => {
    const defaults = { processingIntervalMs: 70, flushOn: { size: 100, idleMs: 30 } };
    const own = { processingIntervalMs: undefined, flushOn: { size: 5, idleMs: undefined } };
    expect(await triggersOf(own, defaults)).toMatchObject({ size: 5, idleMs: 30, intervalMs: 70 });
  });

  it('keep retry.attempts when a definition sets another retry option', async () => {
    const failing = jest.fn(() => Promise.reject(new Error('down')));
    const app = await bootWith([{ processor: failing, retry: { initialDelayMs: 1 } }], [], {
      defaults: { retry: { attempts: 3, initialDelayMs: 20_000 } },
    });
    app.get(getBufferToken()).push(1);
    await app.get(getBufferToken()).flush();
    expect(failing).toHaveBeenCalledTimes(3);
  });

  it('yield to groupBy, and keep what is for groups from a buffer without', async () => {
    const defaults = { partitioner: 'sticky', maxGroups: 5, groupCapacity: 50 };
    const grouped = await statsOf({ processor, groupBy: String, capacity: 10 }, defaults);
    expect(grouped.groups).toEqual({ count: 0, top: [] });
    expect(await statsOf({ processor }, defaults)).not.toHaveProperty('groups');
    const keyed = await statsOf({ processor, partitionKey: String }, { groupBy: String });
    expect(keyed).not.toHaveProperty('groups');
  });

  it('ask for full batches only of a buffer that has a size to reach', async () => {
    const defaults = { flushOn: { fullBatches: true } };
    expect(await triggersOf({}, defaults)).toMatchObject({ size: Infinity });

    const app = await bootWith([{ processor, partitions: 1, flushOn: { size: 2 } }], [], {
      defaults,
    });
    const buffer = app.get(getBufferToken());
    buffer.pushAll([1, 2, 3]);
    await nextEvent(buffer, 'processing:stop');
    expect(buffer.dump()).toEqual([3]);
  });

  it('reach only the kinds that have the option', async () => {
    const defaults = {
      capacity: 50_000,
      overflow: 'reject',
      partitioner: 'roundRobin',
      rememberVersions: 5,
      flushOn: { size: 10 },
      onDeadLetter() {},
    };
    const capacities = {};
    for (const type of ['queue', 'map', 'counter']) {
      capacities[type] = (await statsOf({ type, processor }, defaults)).capacity;
    }
    for (const type of ['dispenser', 'ring']) {
      capacities[type] = (await statsOf({ type }, defaults)).capacity;
    }
    expect(capacities).toEqual({
      queue: 50_000,
      map: 50_000,
      counter: 50_000,
      dispenser: 1_000_000,
      ring: 1024,
    });
  });

  it('add jitter only to triggers that a buffer has', async () => {
    const defaults = { jitter: { size: 10, intervalMs: 100 }, random: () => 0.5 };

    expect(await triggersOf({ processingIntervalMs: Infinity }, defaults)).toMatchObject({
      size: Infinity,
      intervalMs: Infinity,
    });
    const { size, intervalMs } = await triggersOf({ flushOn: { size: 20 } }, defaults);
    expect([size, Math.round(intervalMs)]).toEqual([25, 5050]);
  });

  it("give way to a buffer's own limits", async () => {
    const defaults = { flushOn: { size: 1000, bytes: 9000 }, retry: { initialDelayMs: 500 } };
    const own = { capacity: 10, capacityBytes: '90', retry: { maxDelayMs: 5 } };
    expect(await triggersOf(own, defaults)).toMatchObject({ size: 10, bytes: 90 });
  });
});
