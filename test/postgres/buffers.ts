import { CounterBuffer, QueueBuffer } from '../../lib/core/index.js';
import { send } from '../../lib/postgres/client.js';
import { postgresTable } from '../../lib/postgres/index.js';
import { range } from './support.js';

/** Empty tables for each test, and buffers that write to them. `db` has `client` and `rows`. */
export function useBuffers(db) {
  const cleanups = [];

  beforeEach(async () => {
    await db.rows('DROP TABLE IF EXISTS views, totals');
    await db.rows('CREATE TABLE views (n int)');
    await db.rows('CREATE TABLE totals (page text PRIMARY KEY, views int)');
  });
  afterEach(async () => {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  });

  async function expectStored(count) {
    expect((await db.rows('SELECT n FROM views ORDER BY n')).flat()).toEqual(range(count));
    expect(await db.rows('SELECT views FROM totals')).toEqual(Array(10).fill([count / 10]));
  }

  /** `afterCommit` runs between a write's commit and its reply. */
  function open(afterCommit, retry = { attempts: Infinity }) {
    const client = async (sql, values) => {
      const result = await send(db.client, { sql, values });
      if (sql.includes('unnest')) await afterCommit();
      return result;
    };
    const views = postgresTable({ client, table: 'views' });
    const totals = postgresTable({
      client,
      table: 'totals',
      columns: { key: 'page', count: 'views' },
    });
    const options = {
      partitions: 2,
      processingBatchSize: 7,
      retry: { initialDelayMs: 1, maxDelayMs: 50, ...retry },
      logger: { warn() {}, error() {} },
    };
    const queue = new QueueBuffer({ ...options, processor: views.insert });
    const counter = new CounterBuffer({
      ...options,
      processor: (entries, context) =>
        totals.add(
          entries.map(({ key, count }) => ({ key, count })),
          context,
          { key: 'key' },
        ),
    });
    const each = (method) => Promise.all([queue[method](), counter[method]()]);
    cleanups.push(() => each('stop'));
    const write = (from, count) => {
      for (const n of range(count)) {
        queue.push({ n: from + n });
        counter.increment(`/${n % 10}`);
      }
      return each('flush');
    };
    return { queue, counter, each, write };
  }

  return { cleanups, expectStored, open };
}
