import { QueueBuffer } from '../../lib/core/index.js';
import { eventually } from '../support/eventually.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { range, tableOf } from './support.js';

jest.setTimeout(120_000);

describeWithPostgres('a buffer on postgresTable', () => {
  const site = usePostgres();
  const db = { client: (sql, values) => site.pool.query(sql, values), rows: site.rows };
  const stored = async () => (await site.rows('SELECT n FROM t ORDER BY n')).flat();
  let buffer;
  afterEach(() => buffer.stop());

  function deliver(items, write, options = { auto: true }) {
    const lines = [];
    const log = (line) => lines.push(line);
    const processor = jest.fn(write);
    buffer = new QueueBuffer({
      partitions: 1,
      logger: { warn: log, error: log },
      processor,
      ...options,
    });
    buffer.pushAll(items);
    return { lines, processor };
  }

  it.each([
    ['a property with no column', { n: 50, extra: 1 }, false, '"extra" has no column'],
    ['such a property, in a copy', { n: 50, extra: 1 }, true, '"extra" has no column'],
    ['a value that a trigger refuses', { n: -1 }, false, 'no negatives'],
  ])('stores 99 of 100 under auto when one row has %s', async (_, bad, copies, why) => {
    const table = await tableOf(db, 'n int');
    await site.pool.query(`CREATE OR REPLACE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN RAISE 'no negatives'; END $$;
      CREATE TRIGGER refuse BEFORE INSERT ON t FOR EACH ROW WHEN (NEW.n < 0) EXECUTE FUNCTION refuse()`);
    deliver(
      range(100).map((n) => (n === 50 ? bad : { n })),
      (batch, context) => table.insert(copies ? batch.map((row) => ({ ...row })) : batch, context),
    );
    await eventually(async () => {
      expect(await buffer.deadLetters()).toMatchObject([
        { item: bad, error: { message: expect.stringMatching(why) } },
      ]);
      expect(await stored()).toEqual(range(100).filter((n) => n !== 50));
    });
  });

  it.each([
    [
      'a required column that no row fills',
      ', extra int NOT NULL',
      {},
      'ALTER extra SET DEFAULT 1',
    ],
    ['a column for what every row has', '', { extra: 1 }, 'ADD extra int'],
  ])('has the rows wait under auto for %s, which the log names', async (_, more, fields, mend) => {
    const table = await tableOf(db, `n int ${more}`);
    const rows = range(200).map((n) => ({ n, ...fields }));
    const { lines, processor } = deliver(rows, table.insert);
    // A flush must not end the wait.
    const flushed = buffer.flush();
    await eventually(() => expect(processor.mock.calls.length).toBeGreaterThan(15));
    expect(lines.join()).toMatch('"extra"');

    await site.rows(`ALTER TABLE t ${mend}`);
    await flushed;
    expect([await stored(), await buffer.deadLetters()]).toEqual([range(200), []]);
  });

  it('keeps a batch whole without auto, until the column that one row needs is there', async () => {
    const table = await tableOf(db, 'n int');
    const retry = { isolate: true, attempts: Infinity, initialDelayMs: 1, maxDelayMs: 20 };
    const { processor } = deliver([{ n: 0 }, { n: 1, extra: 1 }, { n: 2 }], table.insert, {
      retry,
    });
    const flushed = buffer.flush();
    await eventually(() => expect(processor.mock.calls.length).toBeGreaterThan(2));
    expect(await stored()).toEqual([]);
    await site.rows('ALTER TABLE t ADD extra int');
    await flushed;
    expect(await stored()).toEqual([0, 1, 2]);
  });
});
