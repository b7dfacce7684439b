import { CounterBuffer, MapBuffer, NonRetryableError, QueueBuffer } from '../../lib/core/index.js';
import { levelJournal } from '../../lib/journal/index.js';
import { lettersOf, range, useScratch } from './support/scratch.js';

const scratch = useScratch();
const durable = { until: 'durable' };
const sinkDown = {
  retry: { attempts: Infinity },
  processor: () => Promise.reject(new Error('The sink is down.')),
};

describe('a write', () => {
  it('is stored as it was when made, with its types', async () => {
    const item = () => ({
      at: new Date(1),
      big: 2n ** 80n,
      bytes: Buffer.from('b'),
      map: new Map([[1, new Set(['😀\ud800'])]]),
      nothing: undefined,
    });
    const buffer = scratch.buffer(QueueBuffer);
    const changed = item();
    buffer.push(changed);
    changed.big = 0n;
    await buffer.pushAsync(undefined, durable);
    scratch.crash();
    expect(await scratch.replay()).toStrictEqual([item(), undefined]);
  });

  it('is refused by name if it cannot be stored, and so is the rest of its bulk', async () => {
    const buffer = scratch.buffer(QueueBuffer);
    expect(() => buffer.pushAll([1, { done() {} }])).toThrow(
      expect.objectContaining({
        code: 'BUFFER_UNENCODABLE',
        message: 'Buffer "default": the item cannot be encoded: found a function at item.done.',
      }),
    );
    await buffer.pushAsync(2, durable);
    scratch.crash();
    expect(await scratch.replay()).toEqual([2]);
  });

  it('cannot wait to be durable without a journal', async () => {
    const buffer = scratch.buffer(QueueBuffer, { journal: undefined });
    await expect(buffer.pushAsync(1, durable)).rejects.toThrow('needs the journal or transport');
  });

  it('goes through a codec of its own, and stays while another cannot decode it', async () => {
    const codec = {
      encode: (url) => Buffer.from(url.href),
      decode: (bytes) => new URL(Buffer.from(bytes).toString()),
    };
    const journal = () => levelJournal({ directory: scratch.directory, codec });
    await scratch.buffer(QueueBuffer, { journal: journal() }).pushAsync(new URL('app:a'), durable);
    scratch.crash();
    expect(await scratch.replay()).toEqual([]);
    expect(scratch.logged).toEqual([expect.stringContaining('the codec cannot decode')]);
    expect(await scratch.replay(QueueBuffer, { journal: journal() })).toEqual([new URL('app:a')]);
  });
});

describe('the next start', () => {
  it('has nothing that was delivered or cleared', async () => {
    const buffer = scratch.buffer(QueueBuffer);
    buffer.push('delivered');
    await buffer.flush();
    await buffer.pushAsync('cleared', durable);
    buffer.clear();
    await buffer.pushAsync('pending', durable);
    scratch.crash();
    expect(await scratch.replay()).toEqual(['pending']);
  });

  it('has what a stop left while the sink was down, in the same batch, ahead of new writes', async () => {
    const calls = [];
    const called = new Promise((resolve) => (calls.resolve = resolve));
    const first = scratch.buffer(QueueBuffer, {
      ...sinkDown,
      processingBatchSize: 3,
      processor: (batch, { id }) => {
        calls.resolve([id, batch]);
        return sinkDown.processor();
      },
    });
    first.pushAll([1, 2, 3, 4]);
    void first.stop();
    const failed = await called;
    const result = await first.stop({ timeoutMs: 1 });
    expect(result).toEqual({ processed: 0, deadLettered: 0, undelivered: [1, 2, 3, 4] });

    const processor = (batch, { id }) => calls.push([id, batch]);
    const second = scratch.buffer(QueueBuffer, { processingBatchSize: 1, processor });
    second.push(5);
    await second.stop();
    expect([...calls]).toEqual([failed, [expect.any(String), [4]], [expect.any(String), [5]]]);
  });

  it('keeps each key in order with other partitions, and within a smaller capacity', async () => {
    const partitionKey = (n) => n % 10;
    const first = scratch.buffer(QueueBuffer, { ...sinkDown, partitions: 7, partitionKey });
    first.pushAll(range(1000));
    await first.ready();
    await first.stop({ timeoutMs: 50 });

    const delivered = [];
    const held = [];
    const second = scratch.buffer(QueueBuffer, {
      partitions: 3,
      partitionKey,
      capacity: 40,
      processor: (batch) => {
        delivered.push(...batch);
        held.push(second.stats().size + second.stats().inFlight);
      },
    });
    await second.stop();
    const byKey = (items) => items.toSorted((a, b) => partitionKey(a) - partitionKey(b));
    expect(byKey(delivered)).toEqual(byKey(range(1000)));
    expect(Math.max(...held)).toBeLessThanOrEqual(40);
  });

  it("has a Map's versions, merges and deletes", async () => {
    const merge = (previous, next) => previous + next;
    const first = scratch.buffer(MapBuffer, { merge });
    first.putNewer(['k', 1], 'old', 1n);
    first.put('merged', 'a');
    await first.putAsync('deleted', 'x', durable);
    first.putNewer(['k', 1], 'new', 5n);
    first.delete('deleted');
    await first.putAsync('merged', 'b', durable);
    scratch.crash();

    const second = scratch.buffer(MapBuffer, { merge });
    await second.ready();
    expect(second.putNewer(['k', 1], 'stale', 4n)).toBe(false);
    await second.stop();
    expect(second.delivered).toEqual([
      { key: ['k', 1], value: 'new', version: 5n, updates: 1 },
      { key: 'merged', value: 'ab', version: 0, updates: 0 },
    ]);
  });

  it("has a Counter's totals", async () => {
    const first = scratch.buffer(CounterBuffer);
    first.increment('a', 2);
    await first.incrementAsync('zero', 1, durable);
    first.increment('zero', -1);
    await first.incrementAsync('a', 0.5, durable);
    scratch.crash();
    expect(await scratch.replay(CounterBuffer)).toEqual([{ key: 'a', count: 2.5 }]);
  });

  it('keeps letters parked until they are redriven', async () => {
    const processor = () => Promise.reject(new NonRetryableError('Bad row.'));
    const first = scratch.buffer(QueueBuffer, { processor });
    first.push('bad');
    await first.stop();
    expect(await scratch.replay()).toEqual([]);

    const [{ batchId }] = await first.deadLetters();
    const third = scratch.buffer(QueueBuffer);
    await third.ready();
    const error = expect.objectContaining({ name: 'NonRetryableError', message: 'Bad row.' });
    expect(await third.deadLetters()).toMatchObject([
      { item: 'bad', error, attempts: 1, partition: 0, reason: 'nonRetryable', batchId },
    ]);
    await third.redrive();
    await third.stop();
    expect(third.delivered).toEqual(['bad']);
    const session = scratch.open();
    expect([await lettersOf(session), await session.read(1, 1)]).toEqual([[], []]);
  });
});
