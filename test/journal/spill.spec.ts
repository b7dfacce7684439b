import { readFileSync, writeFileSync } from 'node:fs';
import { ClassicLevel } from 'classic-level';
import { MapBuffer, NonRetryableError, QueueBuffer } from '../../lib/core/index.js';
import { levelJournal } from '../../lib/journal/index.js';
import { eventually } from '../support/eventually.js';
import { deferred, range, useScratch } from './support/scratch.js';

const scratch = useScratch();
const durable = { until: 'durable' };
const text = 'x'.repeat(1000);
jest.setTimeout(120_000);

afterEach(() => jest.restoreAllMocks());

/** A Queue of `{ n }` whose sink fails for the batches that `sink.isDown` names. */
async function spilling({ maxBytes, error = new Error('Down.'), ...options } = {}) {
  const sink = { isDown: () => true, got: [], mend: () => (sink.isDown = () => false) };
  const buffer = scratch.buffer(QueueBuffer, {
    journal: levelJournal({ directory: scratch.directory, spill: true, maxBytes }),
    capacity: 100,
    processingBatchSize: 50,
    processingIntervalMs: 5,
    retry: { attempts: Infinity, initialDelayMs: 5, maxDelayMs: 20 },
    processor(batch, context) {
      if (sink.isDown(batch, context)) throw error;
      for (const { n } of batch) sink.got.push(n);
    },
    ...options,
  });
  await buffer.ready();
  return { buffer, sink };
}

/** Writes with a commit after each hundred, as a server would. */
async function write(buffer, count, from = 0, more = {}) {
  for (let n = from; n < from + count; n++) {
    if (n % 100 === 99) await buffer.pushAsync({ n, ...more }, durable);
    else buffer.push({ n, ...more });
  }
}

const inMemory = ({ size, inFlight, parked, journal }) =>
  size - journal.spilled + inFlight + parked;

describe('a Queue that spills', () => {
  it.each([
    ['capacity', {}],
    ['capacityBytes', { capacity: 1e6, capacityBytes: 1000, sizeOf: () => 10 }],
    ['capacity, whatever overflow says', { overflow: 'dropOldest' }],
  ])('takes writes beyond %s, counts them, and delivers them in order', async (_, options) => {
    const { buffer, sink } = await spilling(options);
    await write(buffer, 3000);
    const stats = buffer.stats();
    expect(stats).toMatchObject({ written: 3000, full: false, size: 3000 - stats.inFlight });
    expect([buffer.size(), stats.partitions[0].size]).toEqual([stats.size, stats.size]);
    expect(inMemory(stats)).toBeLessThanOrEqual(100);
    sink.mend();
    await write(buffer, 1000, 3000);
    await buffer.flush();
    expect(sink.got).toEqual(range(4000));
    expect(buffer.stats()).toMatchObject({ written: 4000, size: 0, journal: { spilled: 0 } });
    await buffer.stop();
    expect(await scratch.pending()).toEqual([]);
  });

  it('sits out an outage under auto, with nothing else set', async () => {
    const got = [];
    let isDown = true;
    const buffer = new QueueBuffer({
      auto: true,
      capacity: 500,
      partitionKey: ({ n }) => n % 7,
      journal: levelJournal({ directory: scratch.directory }),
      logger: scratch.logger,
      processor(batch) {
        if (isDown) throw new Error('Down.');
        for (const { n } of batch) got.push(n);
      },
    });
    scratch.cleanups.push(() => buffer.stop({ timeoutMs: 1 }));
    await write(buffer, 5000);
    expect(buffer.stats().journal.spilled).toBeGreaterThan(4000);
    isDown = false;
    expect(await buffer.stop()).toMatchObject({ processed: 5000, deadLettered: 0 });
    const byKey = (ns) => ns.toSorted((a, b) => (a % 7) - (b % 7));
    expect(byKey(got)).toEqual(byKey(range(5000)));
  });

  it('takes a burst that comes before its journal is open', async () => {
    const journal = levelJournal({ directory: scratch.directory, spill: true });
    const buffer = scratch.buffer(QueueBuffer, { journal, capacity: 10, processingBatchSize: 50 });
    expect(buffer.pushAll(range(500))).toBe(500);
    expect(await buffer.stop()).toMatchObject({ processed: 500, undelivered: [] });
    expect(buffer.delivered).toEqual(range(500));
  });

  it('never reads the disk while it is healthy', async () => {
    const { buffer, sink } = await spilling({ capacity: 1000 });
    const read = jest.spyOn(buffer.engine.journal, 'read');
    sink.mend();
    for (let n = 0; n < 3000; n += 300) await write(buffer, 300, n).then(() => buffer.flush());
    expect(sink.got).toEqual(range(3000));
    expect(read).not.toHaveBeenCalled();
  });

  it('ends a flush when the earlier items are delivered, though later ones are on disk', async () => {
    const { buffer, sink } = await spilling();
    await write(buffer, 1000);
    const flushed = buffer.flush();
    await write(buffer, 2000, 1000);
    sink.isDown = ([{ n }]) => n >= 1500;
    expect((await flushed).processed).toBeGreaterThanOrEqual(1000);
    expect(buffer.stats().journal.spilled).toBeGreaterThan(1000);
  });

  it('answers a writer whose item has been on disk, or stays there at a stop', async () => {
    const { buffer, sink } = await spilling();
    await write(buffer, 600);
    const first = buffer.pushAsync({ n: 600 }, { until: 'processed' });
    await write(buffer, 1399, 601);
    const second = buffer.pushAsync({ n: 2000 }, { until: 'processed' }).catch(({ code }) => code);
    await write(buffer, 999, 2001);
    sink.isDown = ([{ n }]) => n > 700;
    await first;
    expect(sink.got.slice(0, 601)).toEqual(range(601));
    const { undelivered, unread } = await buffer.stop({ timeoutMs: 1 });
    expect(await second).toBe('BUFFER_CLOSED');
    expect(sink.got.length + undelivered.length + unread).toBe(3000);
    const rest = await scratch.replay(QueueBuffer, { processingBatchSize: 500 });
    expect([...sink.got, ...rest.map(({ n }) => n)]).toEqual(range(3000));
  });

  it('takes an item back from the disk at its deadline', async () => {
    const { buffer, sink } = await spilling();
    await write(buffer, 1000);
    const late = buffer.pushAsync({ n: -1 }, { until: 'processed', deadlineMs: 50 });
    range(1000).forEach((n) => buffer.push({ n: 1000 + n }));
    expect(buffer.dump()).not.toContainEqual({ n: -1 });
    await expect(late).rejects.toMatchObject({ code: 'BUFFER_TIMEOUT' });
    sink.mend();
    await buffer.flush();
    expect(sink.got).toEqual(range(2000));
    expect(buffer.stats()).toMatchObject({ written: 2001, removed: 1, size: 0 });
  });

  it('counts what an earlier start left, and puts new writes behind it', async () => {
    const earlier = (await spilling()).buffer;
    await write(earlier, 2000);
    await earlier.stop({ timeoutMs: 1 });
    const { buffer, sink } = await spilling();
    await write(buffer, 1000, 2000);
    expect(buffer.size() + buffer.stats().inFlight).toBe(3000);
    sink.mend();
    await buffer.stop();
    expect(sink.got).toEqual(range(3000));
  });

  it('is full at maxBytes, drains, and takes writes again', async () => {
    const { buffer, sink } = await spilling({ maxBytes: 3_000_000 });
    for (const round of range(2)) {
      sink.isDown = () => true;
      const from = buffer.stats().written;
      const error = await (async () => {
        for (let n = from; ; n++) {
          buffer.push({ n, text });
          if (n % 20 === 0) await buffer.engine.journal.sync();
        }
      })().catch((thrown) => thrown);
      expect(error).toMatchObject({ code: 'BUFFER_FULL', limit: 'maxBytes' });
      const { written } = buffer.stats();
      expect([round, written - from > 700]).toEqual([round, true]);
      sink.mend();
      await buffer.pushAsync({ n: written, text }, { until: 'processed' });
      expect(sink.got).toEqual(range(written + 1));
    }
  });

  it.each([
    ['partition', { partitions: 2, partitioner: 'roundRobin' }],
    ['group', { groupBy: ({ n }) => n % 2 }],
  ])('serves the others from memory beside a stuck %s, and frees their space', async (_, lanes) => {
    const { buffer, sink } = await spilling({ ...lanes, capacity: 1000 });
    sink.isDown = ([{ n }]) => n % 2 === 0;
    const read = jest.spyOn(buffer.engine.journal, 'spill');
    for (let n = 0; n < 6000; n += 100) {
      await write(buffer, 100, n, { text });
      await eventually(() => expect(sink.got).toHaveLength(n / 2 + 50));
    }
    expect(new Set(read.mock.calls.map(([lane]) => lane))).toEqual(new Set([0]));
    const { segments } = buffer.engine.journal.own.book;
    await eventually(() => expect(segments.totalBytes).toBeLessThan(4_500_000));
    sink.mend();
    await buffer.flush();
    expect(sink.got.slice(3000)).toEqual(range(3000).map((n) => 2 * n));
  });

  it('holds a group to groupCapacity, on disk too', async () => {
    const { buffer } = await spilling({ groupBy: () => 'a', groupCapacity: 500 });
    await write(buffer, 500);
    expect(() => buffer.push({})).toThrow(expect.objectContaining({ limit: 'groupCapacity' }));
  });

  it('leaves items on disk while letters fill its memory, until the sink takes one', async () => {
    const error = new NonRetryableError('Refused.');
    const { buffer, sink } = await spilling({ error, retry: { maxDelayMs: 500 } });
    await write(buffer, 2000);
    await eventually(() => expect(buffer.stats().inFlight).toBe(0));
    expect(buffer.stats().parked).toBeLessThan(300);
    expect(scratch.logged).toContainEqual(expect.stringContaining('dead letters fill its memory'));
    sink.mend();
    await buffer.flush();
    expect(sink.got.length + (await buffer.redrive())).toBe(2000);
    await buffer.flush();
    expect(sink.got.toSorted((a, b) => a - b)).toEqual(range(2000));
  });

  it('is full at capacity while its journal cannot be written', async () => {
    const { buffer, sink } = await spilling();
    await write(buffer, 1000);
    const batch = jest.spyOn(ClassicLevel.prototype, 'batch').mockRejectedValue(new Error('EIO'));
    await expect(buffer.pushAsync({ n: 1000 }, durable)).rejects.toThrow('EIO');
    const writeMore = () => range(200).forEach((n) => buffer.push({ n: 1001 + n }));
    expect(writeMore).toThrow(expect.objectContaining({ limit: 'capacity' }));
    batch.mockRestore();
    sink.mend();
    await buffer.flush();
    expect(sink.got).toEqual(range(buffer.stats().written));
  });

  it('skips an item that is damaged on disk, and counts it', async () => {
    const held = deferred();
    const got = [];
    const processor = (batch) => held.promise.then(() => got.push(...batch.map(({ n }) => n)));
    const { buffer } = await spilling({ processor });
    await write(buffer, 500, 0, { text });
    buffer.push({ n: 500, text: 'the one to damage' });
    await write(buffer, 499, 501, { text });
    await buffer.engine.journal.own.store.compact('~');
    for (const file of scratch.files('.ldb')) {
      const bytes = readFileSync(file, 'latin1').replaceAll('to damage', 'is broken');
      writeFileSync(file, bytes, { encoding: 'latin1', flag: 'r+' });
    }
    held.resolve();
    await buffer.flush();
    expect(got).toEqual(range(1000).filter((n) => n !== 500));
    expect(buffer.stats()).toMatchObject({ written: 1000, processed: 999, removed: 1, size: 0 });
    expect(scratch.logged).toEqual([expect.stringContaining('skipped 1 damaged record')]);
    await buffer.stop();
    expect(await scratch.pending()).toEqual([]);
  });
});

it.each([true, false])(
  'under auto, with spill %s, a bad item that ends a share is compared with those on disk',
  async (spill) => {
    const journal = levelJournal({ directory: scratch.directory, spill });
    await scratch.write((session) => {
      for (const n of range(100)) session.append(0, journal.codec.encode(n));
    });
    const got = [];
    const buffer = scratch.buffer(QueueBuffer, {
      ...{ auto: true, capacity: 40, journal },
      processor(batch) {
        if (batch.includes(19)) throw new TypeError('A bug.');
        got.push(...batch);
      },
    });
    await buffer.flush({ timeoutMs: 60_000 });
    expect(got.toSorted((a, b) => a - b)).toEqual(range(100).filter((n) => n !== 19));
  },
);

describe('the spill option', () => {
  const spills = (Kind, options, spill) => {
    const journal = levelJournal({ directory: scratch.directory, spill });
    return 'spilled' in scratch.buffer(Kind, { ...options, journal }).stats().journal;
  };

  it.each([
    [false, 'by default', QueueBuffer, {}],
    [true, 'under auto', QueueBuffer, { auto: true }],
    [false, 'under auto, if turned off', QueueBuffer, { auto: true }, false],
    [
      false,
      'under auto, if drops are asked for',
      QueueBuffer,
      { auto: true, overflow: 'dropOldest' },
    ],
    [false, 'under auto, for a Map', MapBuffer, { auto: true }],
  ])('is %s %s', (expected, _, Kind, options, ...[spill]) => {
    expect(spills(Kind, options, spill)).toBe(expected);
  });

  it('is refused for a Map', () => {
    expect(() => spills(MapBuffer, {}, true)).toThrow('can have spill only in a Queue');
  });
});
