import { existsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import {
  BufferFullError,
  BufferInputError,
  BufferRegistry,
  defineCounter,
  defineDispenser,
  defineMap,
  defineQueue,
  defineRing,
  getBufferToken,
  PartitionedBufferModule,
} from '../../lib/index.js';
import { levelJournal } from '../../lib/journal/index.js';
import { createTestBuffer, flushBuffers } from '../../lib/testing/index.js';
import { boot, recorderOf } from '../nest/support.js';

describe('createTestBuffer', () => {
  beforeEach(() => jest.useFakeTimers());
  afterEach(() => jest.useRealTimers());

  it('groups, lingers and gives results, and refuses what the real one would', async () => {
    const rows = createTestBuffer(defineQueue({ groupBy: (row) => row.tenant, maxGroups: 1 }));
    const row = { tenant: 'a' };

    expect(await rows.pushAsync(row, { until: 'result', linger: true })).toBeUndefined();
    await expect(rows.pushAsync(row, { until: 'accepted', linger: true })).rejects.toThrow(
      'linger needs',
    );
    rows.push(row);
    expect(() => rows.push({})).toThrow('groupBy must return');
    expect(() => rows.push({ tenant: 'b' })).toThrow('maxGroups');
    expect(rows.written).toEqual([row, row]);
  });

  it("takes a buffer's place in an app, whose processor and journal are left alone", async () => {
    const directory = join(tmpdir(), `never-opened-${process.pid}`);
    const Views = defineQueue({ name: 'views', journal: levelJournal({ directory }) });
    const Writer = recorderOf(Views);
    const views = createTestBuffer(Views);
    const app = await boot(
      {
        imports: [PartitionedBufferModule.forRoot(), PartitionedBufferModule.forFeature(Views)],
        providers: [Writer],
      },
      (builder) => builder.overrideProvider(getBufferToken(Views)).useValue(views),
    );

    app.get(BufferRegistry).get(Views).pushAll(['a', 'b']);
    await flushBuffers(app);
    await app.close();

    expect(views.written).toEqual(['a', 'b']);
    expect(views.stats()).toMatchObject({ processed: 2, state: 'stopped' });
    expect(app.get(Writer).items).toEqual([]);
    expect(existsSync(directory)).toBe(false);
  });

  it.each([
    [{}, 'BUFFER_CALLBACK_FAILED'],
    [{ partitions: 4 }, 'BUFFER_CALLBACK_FAILED'],
    [{ partitions: 1 }, undefined],
    [{ partitions: 1, journal: levelJournal({ directory: 'unused' }) }, 'BUFFER_CALLBACK_FAILED'],
  ])('calls a partitionKey when the real buffer would (case %#)', (options, code) => {
    const views = createTestBuffer(
      defineQueue({ ...options, partitionKey: (view) => view.user.id }),
    );
    if (code) expect(() => views.push({})).toThrow(expect.objectContaining({ code }));
    else expect(views.push({})).toBe(true);
  });

  it("refuses what its definition's journal could not store", () => {
    const views = createTestBuffer(defineQueue({ journal: levelJournal({ directory: 'unused' }) }));
    expect(() => views.push({ run() {} })).toThrow(/cannot be encoded/);
  });

  it("has no trigger or timer, and never calls the definition's processor", async () => {
    const processor = jest.fn();
    const flushOn = { size: 2, idleMs: 5, cron: '* * * * *' };
    const queue = createTestBuffer(
      defineQueue({ processor, flushOn, jitter: { size: 1, intervalMs: 5 } }),
    );

    queue.pushAll([5, 4, 3, 2, 1]);

    expect(jest.getTimerCount()).toBe(0);
    expect(queue.stats().partitions).toMatchObject([{ nextRunInMs: null }]);
    expect(queue.dump()).toEqual([5, 4, 3, 2, 1]);
    await queue.stop();
    expect(processor).not.toHaveBeenCalled();
  });

  it('records each write to a Map or Counter as it left the entry', () => {
    const map = createTestBuffer(defineMap());
    const counter = createTestBuffer(defineCounter());

    for (const version of [1, 3, 2]) map.putNewer('k', `v${version}`, version);
    counter.increment('k');
    counter.increment('k', 4);

    expect(map.written.map(({ value }) => value)).toEqual(['v1', 'v3']);
    expect(map.clear()).toEqual([{ key: 'k', value: 'v3', version: 3, updates: 1 }]);
    expect(counter.written.map(({ count }) => count)).toEqual([1, 5]);
    expect(counter.clear()).toEqual([{ key: 'k', count: 5 }]);
  });

  it('stands in for a Dispenser and a Ring', async () => {
    const dispenser = createTestBuffer(defineDispenser({ batchSize: 100, maxDelayMs: 1000 }));
    const ring = createTestBuffer(defineRing({ capacity: 2 }));

    dispenser.append(['a']);
    for (const event of [1, 2, 3]) ring.write(event);

    expect((await dispenser.stream().next()).value).toEqual(['a']);
    expect(dispenser.written).toEqual(['a']);
    expect(ring.written).toEqual([1, 2, 3]);
    expect(ring.readBatch().events).toEqual([2, 3]);
    expect(jest.getTimerCount()).toBe(0);
  });

  it.each(['accepted', 'durable', 'processed'])(
    'settles writes that wait until %s',
    async (until) => {
      const [queue, map, counter] = [defineQueue(), defineMap(), defineCounter()].map(
        createTestBuffer,
      );

      await queue.pushAsync({ until: 'durable' }, { until });
      await map.putAsync('a', 1, { until });
      expect(await map.putNewerAsync('b', 1, 1, { until })).toBe(true);
      await counter.incrementAsync('a', 2, { until });

      expect(queue.written).toEqual([{ until: 'durable' }]);
      expect(map.written).toHaveLength(2);
      expect(counter.written).toEqual([{ key: 'a', count: 2 }]);
      await Promise.all([queue.stop(), map.stop(), counter.stop()]);
    },
  );

  it('refuses what the real buffer refuses', async () => {
    const queue = createTestBuffer({ ...defineQueue({ flushOn: { size: 1000 } }), capacity: 1 });
    queue.push('a');

    expect(() => queue.push('b')).toThrow(BufferFullError);
    expect(queue.written).toEqual(['a']);
    expect(() => createTestBuffer(defineCounter()).increment('k', NaN)).toThrow(BufferInputError);
    await queue.stop();
  });

  it('names what is wrong with a definition', () => {
    expect(() => createTestBuffer('views')).toThrow(
      'createTestBuffer: a definition must be an object',
    );
    expect(() => createTestBuffer({ capcity: 1 })).toThrow('capcity is not an option');
  });
});
