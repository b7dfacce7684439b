import { NonRetryableError } from '../../lib/core/index.js';
import { fail, KINDS, map, queue, range, sink } from './harness.js';

/** A batch is parked at its first failure, and an idle buffer tries one every ten seconds. */
const retry = { attempts: 1, autoRedrive: true, maxDelayMs: 10_000 };

describe('once the sink is back, with no traffic', () => {
  it('a Map goes on past parked batches that later writes have outdated', async () => {
    const db = sink(({ value }) => value);
    const { buffer, clock } = map({ retry, processor: db.store });
    db.isDown = true;
    for (const n of range(50)) {
      buffer.put(n === 0 ? 'once' : 'often', n);
      await clock.until(buffer.flush());
    }
    db.isDown = false;
    await clock.advance(10_000);
    expect([db.rows, buffer.stats().parked]).toEqual([[0, 49], 0]);
  });

  describe.each(KINDS)('a $type', ({ make, write, idOf }) => {
    it.each([
      [true, [0, 2, 4]],
      [false, [4]],
    ])('goes on past parked batches that are refused (isolate %p)', async (isolate, rows) => {
      const db = sink(idOf);
      const processor = (batch, context) => {
        if (!db.isDown && batch.some((item) => idOf(item) % 2)) throw new NonRetryableError();
        return db.store(batch, context);
      };
      const options = { retry: { ...retry, isolate }, processingBatchSize: 2, processor };
      const { buffer, clock } = make(options);
      db.isDown = true;
      for (const id of range(5)) write(buffer, id);
      await clock.until(buffer.flush());
      db.isDown = false;
      await clock.advance(10_000);
      expect(db.rows).toEqual(rows);
    });
  });
});

it('ends the log of a stop with the loss, not with the promise of another try', async () => {
  const { buffer, clock, logs } = queue({ retry, processingBatchSize: 1, processor: fail });
  buffer.pushAll(range(2));
  await clock.until(buffer.stop());
  expect(logs.at(-1)).toMatch(/2 parked dead letters, which will be lost/);
});
