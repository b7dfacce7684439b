import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { CounterBuffer, QueueBuffer } from '../../lib/core/index.js';
import { postgresTable } from '../../lib/postgres/index.js';
import { describeWithRedis, eventually } from '../bullmq/support/harness.js';
import { Child } from '../support/child.js';
import { startRedis } from '../support/redis.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { range } from './support.js';

jest.setTimeout(180_000);

describeWithPostgres('a buffer on postgresTable', () => {
  const site = usePostgres();
  const cleanups = [];

  beforeEach(() =>
    site.pool.query(`DROP TABLE IF EXISTS views, totals;
      CREATE TABLE views (n int); CREATE TABLE totals (page text PRIMARY KEY, views int)`),
  );
  afterEach(async () => {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  });

  async function expectStored(count) {
    expect((await site.rows('SELECT n FROM views ORDER BY n')).flat()).toEqual(range(count));
    expect(await site.rows('SELECT views FROM totals')).toEqual(Array(10).fill([count / 10]));
  }

  /** `afterCommit` runs between a write's commit and its reply. */
  function open(afterCommit, retry = { attempts: Infinity }) {
    const client = async (sql, values) => {
      const result = await site.pool.query(sql, values);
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

  function start(settings) {
    const args = [JSON.stringify({ url: site.server.url, ...settings })];
    const child = new Child(join(__dirname, 'children/instance.js'), args);
    cleanups.push(() => child.kill());
    return child;
  }

  it('stores each row once when every other reply is lost', async () => {
    let replies = 0;
    const { queue, write } = open(() => {
      if (replies++ % 2 === 0) throw new Error('Connection terminated unexpectedly');
    });
    for (const from of [0, 50]) await write(from, 50);
    expect(queue.stats().retries).toBeGreaterThan(0);
    await expectStored(100);
  });

  it('stores each row once when its batch is given up and redriven', async () => {
    let isLosing = true;
    const lose = () => isLosing && Promise.reject(new Error('Connection terminated unexpectedly'));
    const { queue, counter, each, write } = open(lose, { attempts: 2 });
    await write(0, 50);
    expect([queue.stats().parked, counter.stats().parked]).toEqual([50, 10]);

    isLosing = false;
    await each('redrive');
    await write(50, 50);
    expect([queue.stats().parked, counter.stats().parked]).toEqual([0, 0]);
    await expectStored(100);
  });

  it('stores each row once across a crash of the server', async () => {
    let replies = 0;
    let crashed;
    const { write } = open(async () => {
      if (++replies !== 6) return;
      await (crashed = site.server.crash());
      throw new Error('Connection terminated unexpectedly');
    });
    await write(0, 200);
    expect(crashed).toBeDefined();
    await eventually(() => expectStored(200));
  });

  it('stores each row once when the process is killed after a commit', async () => {
    const directory = mkdtempSync(join(tmpdir(), 'postgres-journal-'));
    cleanups.push(() => rmSync(directory, { recursive: true, force: true }));
    const dying = start({ directory, part: 'write and die', from: 0, count: 100 });
    await dying.waitFor('committed');
    await dying.kill();

    const next = start({ directory, part: 'recover' });
    await next.waitFor('ready');
    await eventually(() => expectStored(100), 90_000);
    next.process.stdin.end();
    expect(await next.exited).toEqual({ code: 0, signal: null });
    await expectStored(100);
  });

  describeWithRedis('and the transport', () => {
    it('stores each row once from three instances, one killed after a commit', async () => {
      const server = await startRedis();
      cleanups.push(server.stop);
      const settings = { redis: server.url, count: 100 };
      const dying = start({ ...settings, part: 'write and die', from: 0 });
      await dying.waitFor('committed');
      const others = [100, 200].map((from) => start({ ...settings, part: 'write', from }));
      await Promise.all(others.map((child) => child.waitFor('ready')));
      await dying.kill();

      await eventually(() => expectStored(300), 90_000);
      for (const child of others) child.process.stdin.end();
      await Promise.all(others.map((child) => child.exited));
      await expectStored(300);
    });
  });
});
