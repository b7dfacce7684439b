import { ObjectId } from 'bson';
import { CounterBuffer, MapBuffer, NonRetryableError, QueueBuffer } from '../../lib/core/index.js';
import { levelJournal, msgpackCodec } from '../../lib/journal/index.js';
import { deferred, lettersOf, range, useScratch } from './support/scratch.js';

const scratch = useScratch();
const durable = { until: 'durable' };
const retry = { attempts: Infinity, initialDelayMs: 600_000, maxDelayMs: 600_000 };
const fail = () => Promise.reject(new Error('The sink is down.'));

/** One life with the sink down. `write` runs once the buffer is ready. */
async function outage(Kind, options, write) {
  const buffer = scratch.buffer(Kind, { retry, processor: fail, ...options });
  await buffer.ready();
  await write(buffer);
  const stats = buffer.stats();
  return { stats, ...(await buffer.stop({ timeoutMs: 1 })) };
}

/** Resolves once a batch has failed and waits for its next attempt. */
async function failing(buffer) {
  void buffer.flush().catch(() => undefined);
  while (buffer.stats().retrying === 0) await new Promise(setImmediate);
}

function fill(buffer) {
  let count = 0;
  try {
    for (; ; count++) buffer.push(count);
  } catch (error) {
    return { count, error };
  }
}

describe('after a restart, while one partition keeps failing', () => {
  const byNumber = { partitions: 4, partitionKey: (n) => n % 16, processingBatchSize: 5 };

  it.each([
    ['a Queue', QueueBuffer, (buffer, n) => buffer.push(n), (item) => item],
    ['a Map', MapBuffer, (buffer, n) => buffer.put(n, n), ({ key }) => key],
    ['a Counter', CounterBuffer, (buffer, n) => buffer.increment(n), ({ key }) => key],
  ])('%s delivers the others, and their new writes', async (_, Kind, write, numberOf) => {
    await outage(Kind, byNumber, (buffer) => {
      range(800).forEach((n) => write(buffer, n));
      return failing(buffer);
    });
    const delivered = [];
    const buffer = scratch.buffer(Kind, {
      ...byNumber,
      capacity: 100,
      retry,
      processor: (batch, { partition }) =>
        partition === stuck ? fail() : delivered.push(...batch.map(numberOf)),
    });
    const stuck = buffer.partitionOf(0);
    range(16).forEach((n) => write(buffer, 800 + n));
    const others = range(4).filter((partition) => partition !== stuck);
    await Promise.all(others.map((partition) => buffer.flush({ partition })));

    const byKey = (numbers) => numbers.toSorted((a, b) => (a % 16) - (b % 16));
    const expected = range(816).filter((n) => buffer.partitionOf(n % 16) !== stuck);
    expect(byKey(delivered)).toEqual(byKey(expected));
    const { inFlight, size, journal } = buffer.stats();
    expect(journal).toEqual({ replaying: true, unread: 816 - expected.length - inFlight - size });
  });

  it('all wait for a batch that holds keys of several, as partitions has changed', async () => {
    await outage(QueueBuffer, { ...byNumber, partitions: 1 }, (buffer) => {
      buffer.pushAll(range(100));
      return failing(buffer);
    });
    const processor = jest.fn(fail);
    await outage(QueueBuffer, { ...byNumber, processor }, failing);
    expect(new Set(processor.mock.calls.map(([batch]) => batch.join()))).toEqual(
      new Set(['0,1,2,3,4']),
    );
  });
});

describe("a Map's key whose older entry is still on disk", () => {
  const options = { capacity: 100, partitions: 4, partitionKey: (key) => key.length };
  const seventy = (buffer) => range(70).forEach((n) => buffer.put(`${100 + n}`, n));
  const valuesOfKey = async (more) =>
    (await scratch.replay(MapBuffer, { ...options, ...more }))
      .filter(({ key }) => key === 'kkk')
      .map(({ value }) => value);

  it.each([
    ['ignores a lower version', (map) => map.putNewer('kkk', 'five', 5), ['ten']],
    ['ignores the same version', (map) => map.putNewer('kkk', 'again', 10n), ['ten']],
    ['takes a greater version', (map) => map.putNewer('kkk', 'eleven', 11), ['ten', 'eleven']],
    ['takes a put', (map) => map.put('kkk', 'plain'), ['ten', 'plain']],
    [
      'takes a lower version that followed a put',
      (map) => (map.put('kkk', 'plain'), map.putNewer('kkk', 'five', 5)),
      ['ten', 'five'],
    ],
    [
      'keeps its order under another partition key',
      (map) => range(4).forEach((partitionKey) => map.put('kkk', 'moved', { partitionKey })),
      ['ten', 'moved'],
    ],
  ])('%s, after one more restart', async (_, write, delivered) => {
    await outage(MapBuffer, options, (map) => (seventy(map), map.putNewer('kkk', 'ten', 10)));
    await outage(MapBuffer, options, write);
    expect(await valuesOfKey({ capacity: 4 })).toEqual(delivered);
  });

  it('keeps its order when it is written elsewhere before the journal is open', async () => {
    await outage(MapBuffer, options, (map) => (seventy(map), map.put('kkk', 'old')));
    const map = scratch.buffer(MapBuffer, options);
    const partitionKey = range(99).find((n) => map.partitionOf(n) !== map.partitionOf(3));
    map.put('kkk', 'new', { partitionKey });
    await map.stop();
    expect(map.delivered.filter(({ key }) => key === 'kkk')).toMatchObject([
      { value: 'old' },
      { value: 'new' },
    ]);
  });

  it('leaves a dead letter the newer one after a crash, if only a putNewer followed', async () => {
    const processor = () => Promise.reject(new NonRetryableError('Bad row.'));
    const first = scratch.buffer(MapBuffer, { processor });
    first.putNewer('k', 'five', 5);
    await first.flush();
    first.putNewer('k', 'zero', 0);
    await first.putAsync('other', 1, durable);
    scratch.crash();
    const second = scratch.buffer(MapBuffer);
    expect(await second.redrive()).toBe(1);
    await second.stop();
    expect(second.delivered.at(-1)).toMatchObject({ key: 'k', value: 'five' });
  });
});

describe('a stop whose deadline comes before the journal is read', () => {
  const uncounted = expect.stringContaining('stopped before its journal was read');

  it.each([
    ['a Queue', QueueBuffer, (buffer, n) => buffer.push(n)],
    ['a Map', MapBuffer, (buffer, n) => buffer.put(n, n)],
    ['a Counter', CounterBuffer, (buffer, n) => buffer.increment(n)],
  ])('says that %s has not counted its backlog, and keeps it', async (_, Kind, write) => {
    await outage(Kind, {}, (buffer) => range(100).forEach((n) => write(buffer, n)));
    expect(scratch.logged).not.toContainEqual(uncounted);

    const early = await scratch.buffer(Kind, { processor: fail }).stop({ timeoutMs: 0 });
    expect(early).toEqual({ processed: 0, deadLettered: 0, undelivered: [] });
    expect(scratch.logged).toContainEqual(uncounted);

    const next = await scratch.buffer(Kind, { processor() {} }).stop();
    expect(next.processed).toBe(100);
  });

  it('is not what a journal that cannot be opened reports', async () => {
    await scratch.buffer(QueueBuffer).ready();
    const second = scratch.buffer(QueueBuffer);
    await expect(second.ready()).rejects.toMatchObject({ code: 'BUFFER_JOURNAL_IN_USE' });
    await second.stop();
    expect(scratch.logged).toEqual([expect.stringContaining('could not start')]);
  });
});

describe('six restarts in one outage', () => {
  const options = { capacity: 1000 };

  it('keep no more than the capacity, and show what is on disk', async () => {
    await outage(QueueBuffer, options, fill);
    for (let life = 0; life < 6; life++) {
      scratch.logged = [];
      const { stats, undelivered, unread } = await outage(QueueBuffer, options, async (buffer) => {
        await failing(buffer);
        const { count, error } = fill(buffer);
        expect([count, error.limit]).toEqual([0, 'capacity']);
        expect(error.message).toContain(
          '1000 of 1000 items (capacity); that includes 500 items still on disk',
        );
      });
      expect(stats).toMatchObject({ full: true, inFlight: 500, journal: { unread: 500 } });
      expect([undelivered.length, unread]).toEqual([500, 500]);
      expect(scratch.logged).toContainEqual(
        expect.stringContaining('1000 items left in the journal'),
      );
    }
  });

  it('stop growing though each writes before its first batch has failed', async () => {
    await outage(QueueBuffer, options, (buffer) => (fill(buffer), failing(buffer)));
    const taken = [];
    for (let life = 0; life < 6; life++) {
      await outage(QueueBuffer, options, (buffer) => taken.push(fill(buffer).count));
    }
    expect(taken).toEqual([500, 0, 0, 0, 0, 0]);
  });

  it('take writes again as soon as the sink does', async () => {
    await outage(QueueBuffer, options, (buffer) => (fill(buffer), failing(buffer)));
    await outage(QueueBuffer, options, failing);
    const buffer = scratch.buffer(QueueBuffer, options);
    await buffer.ready();
    await buffer.pushAsync('new', { until: 'processed' });
    expect(buffer.delivered).toEqual([...range(1000), 'new']);
    expect(buffer.stats().journal).toEqual({ replaying: false });
  });
});

describe('a write', () => {
  const withCodec = (codec) => ({ journal: levelJournal({ directory: scratch.directory, codec }) });

  it.each([
    ['string', JSON.stringify],
    ['a promise', async (item) => Buffer.from(item)],
  ])('is refused if the codec gives %s', async (kind, encode) => {
    const buffer = scratch.buffer(QueueBuffer, withCodec({ encode, decode: String }));
    await expect(buffer.pushAsync('a', durable)).rejects.toMatchObject({
      code: 'BUFFER_UNENCODABLE',
      message: expect.stringContaining(`gave ${kind}`),
    });
    expect(buffer.stats()).toMatchObject({ written: 0, rejected: 1 });
  });

  it('stays in the journal while decode gives a promise', async () => {
    await outage(QueueBuffer, {}, (buffer) => buffer.push('a'));
    const { encode, decode } = msgpackCodec();
    const codec = { encode, decode: async (bytes) => decode(bytes) };
    expect(await scratch.replay(QueueBuffer, withCodec(codec))).toEqual([]);
    expect(await scratch.replay()).toEqual(['a']);
  });

  it('warns once of each class that will come back changed', () => {
    class User {
      password = 'secret';
      toJSON() {}
    }
    const buffer = scratch.buffer(QueueBuffer);
    range(3).forEach(() => buffer.push({ id: new ObjectId(), user: new User() }));
    expect(scratch.logged).toEqual([
      expect.stringContaining('instance of ObjectId'),
      expect.stringContaining('instance of User'),
    ]);
  });

  it('of a listed class is itself again after a crash', async () => {
    const type = {
      name: 'id',
      class: ObjectId,
      encode: String,
      decode: (hex) => new ObjectId(hex),
    };
    const id = new ObjectId();
    const options = () => withCodec(msgpackCodec({ types: [type] }));
    await scratch.buffer(QueueBuffer, options()).pushAsync({ id }, durable);
    scratch.crash();
    expect(await scratch.replay(QueueBuffer, options())).toStrictEqual([{ id }]);
    expect(scratch.logged).toEqual([]);
  });
});

it('delivers, while it runs, what a stopped sharer left, and takes over its letters', async () => {
  const shared = () => ({ journal: levelJournal({ directory: scratch.directory, shared: true }) });
  const processor = ([item]) =>
    item === 'bad' ? Promise.reject(new NonRetryableError('No.')) : fail();
  const leaving = scratch.buffer(QueueBuffer, { ...shared(), retry, processor });
  leaving.push('bad');
  await leaving.flush();
  leaving.push('left');

  const staying = scratch.buffer(QueueBuffer, shared());
  await staying.pushAsync('own', { until: 'processed' });
  const { promise: delivered, resolve } = deferred();
  staying.on('processing:stop', resolve);
  await leaving.stop({ timeoutMs: 1 });
  await delivered;
  expect(await staying.redrive()).toBe(1);
  await staying.stop();
  expect(staying.delivered).toEqual(['own', 'left', 'bad']);
  expect(await lettersOf(scratch.open())).toEqual([]);
});
