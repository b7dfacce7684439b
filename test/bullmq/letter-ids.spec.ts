import { MapBuffer, QueueBuffer } from '../../lib/core/index.js';
import { lettersById } from '../support/letter-ids.js';
import {
  describeWithRedis,
  drained,
  eventually,
  instance,
  producer,
  range,
  send,
  useRedis,
} from './support/harness.js';

const LIST = 'buffer:{views}:parked';
const idsOf = (letters) => letters.map(({ id }) => id);
const fail = () => Promise.reject(new Error('down'));

describeWithRedis('letters in Redis', () => {
  const world = useRedis();

  lettersById(async (type, options) => {
    const kind = type === 'map' ? MapBuffer : QueueBuffer;
    const buffer = instance(world, { kind, ...options });
    await buffer.ready();
    const settle = () => buffer.flush().then(() => drained(world));
    return { buffer, settle, again: () => producer(world, { kind }), logs: () => world.logs };
  });

  async function parked(batches, options = {}) {
    const buffer = instance(world, { processor: fail, retry: { attempts: 1 }, ...options });
    await send(buffer, ...batches);
    await drained(world);
    return buffer;
  }

  it('lose no named letter when two instances discard from one batch at once', async () => {
    const buffer = await parked([range(6)]);
    const other = producer(world);
    const ids = idsOf(await other.deadLetters());
    const counts = await Promise.all([
      buffer.clearDeadLetters({ ids: [ids[0], ids[1]] }),
      other.clearDeadLetters({ ids: [ids[1], ids[4]] }),
    ]);
    expect(counts[0] + counts[1]).toBe(3);
    expect(idsOf(await buffer.deadLetters())).toEqual([ids[2], ids[3], ids[5]]);
    expect(await world.admin.get(`${LIST}-count`)).toBe('3');
  });

  it('that are left of a batch keep their ids through a try, and are still tried', async () => {
    const stored = [];
    let processor = fail;
    const retry = { attempts: 1, autoRedrive: true, isolate: true, maxDelayMs: 100 };
    const buffer = await parked([range(4)], { retry, processor: (batch) => processor(batch) });
    const ids = idsOf(await buffer.deadLetters());
    await buffer.clearDeadLetters({ ids: [ids[0]] });
    const bad = Object.assign(new Error('bad'), { code: '23502', severity: 'ERROR' });
    processor = (batch) => (batch.includes(2) ? Promise.reject(bad) : stored.push(...batch));
    await send(buffer, [9]);
    await eventually(async () => expect(idsOf(await buffer.deadLetters())).toEqual([ids[2]]));
    expect(stored.slice(0, 2)).toEqual([1, 3]);
  });

  it('are paged past one read of the list, with or without a time, damaged or not', async () => {
    const buffer = await parked([range(120)], { processingBatchSize: 2 });
    const records = await world.admin.lrange(LIST, 0, 54);
    for (const [index, record] of records.entries()) {
      await world.admin.lset(LIST, index, index === 3 ? '?' : record.replace(/"at":\d+,/, ''));
    }
    const all = await buffer.deadLetters();
    const paged = [];
    for (
      let page;
      (page = await buffer.deadLetters({ limit: 7, after: paged.at(-1)?.id })).length;
    ) {
      paged.push(...page);
    }
    expect(new Set(idsOf(all)).size).toBe(119);
    expect(idsOf(paged)).toEqual(idsOf(all));
    expect(all[0]).not.toHaveProperty('at');

    expect(await buffer.clearDeadLetters({ ids: idsOf([all[0], all[6], all[118]]) })).toBe(3);
    expect(idsOf(await buffer.deadLetters())).toEqual(idsOf(all.slice(1, -1).toSpliced(5, 1)));
  });
});
