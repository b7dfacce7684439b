import pg from 'pg';
import { QueueBuffer } from '../../lib/core/index.js';
import { describeError } from '../../lib/core/runtime/describe-error.js';
import { send } from '../../lib/postgres/client.js';
import { postgresTable } from '../../lib/postgres/index.js';
import { logger } from '../nest/support.js';
import { eventually } from '../support/eventually.js';
import { inShort } from '../support/long.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { POSTGRES_JS, SERVER_CLIENTS } from './children/server-clients.js';
import { startProxy } from './proxy.js';
import { blocked, call, failure, inTransaction, range, tableOf } from './support.js';

jest.setTimeout(120_000);

const CLIENTS = {
  ...SERVER_CLIENTS,
  ...POSTGRES_JS,
  async 'a pg client'(url) {
    const client = new pg.Client(url);
    await client.connect();
    return { client, close: () => client.end() };
  },
};
const POOLS = inShort(['a pg pool', 'a TypeORM DataSource']);

describeWithPostgres("postgresTable's connections", () => {
  const site = usePostgres();
  const cleanups = [];
  afterEach(async () => {
    for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
  });

  /** A table that has stored the value 0 under the key 1. */
  async function open(name, url = site.server.url) {
    const { client, close } = await CLIENTS[name](url);
    cleanups.push(close);
    const table = await tableOf(
      { client, rows: site.rows },
      'k int PRIMARY KEY, v int CHECK (v >= 0)',
    );
    const upsert = (v, context = call(), options = {}) =>
      table.upsert([{ k: 1, v }], context, { key: 'k', ...options });
    await upsert(0);
    return { client, table, upsert, pool: client.driver?.master ?? client };
  }

  async function openByProxy(name) {
    const proxy = await startProxy(site.server.url);
    const opened = await open(name, proxy.url);
    cleanups.push(proxy.close);
    return { ...opened, proxy };
  }

  /** Aborts a write once `ready` resolves, and expects it to end at that. */
  async function abandon(write, ready) {
    const controller = new AbortController();
    const ended = failure(write({ ...call(), signal: controller.signal }));
    await ready();
    controller.abort();
    expect(await ended).toBe(controller.signal.reason);
  }

  const untilBlocked = (count) => eventually(async () => expect(await blocked(site)).toBe(count));
  const pause = () => new Promise((resolve) => setTimeout(resolve, 100));
  const value = async () => (await site.rows('SELECT v FROM t'))[0][0];
  const whileLocked = (lock, work) =>
    inTransaction(site.pool, 'COMMIT', async (client) => {
      await client.query(lock);
      await work();
    });

  describe.each(inShort(Object.keys(CLIENTS)))('through %s', (name) => {
    it.each(['LOCK t', 'SELECT FROM t FOR UPDATE'])(
      'ends on the server each write that is given up behind %s',
      async (lock) => {
        const { client, upsert } = await open(name);
        await whileLocked(lock, async () => {
          for (const v of [1, 2, 3]) {
            await abandon(
              (context) => upsert(v, context),
              () => untilBlocked(1),
            );
            await untilBlocked(0);
          }
          await send(client, { sql: 'SELECT 1', values: [] });
        });
        expect(await value()).toBe(0);
        await upsert(4);
        expect(await value()).toBe(4);
      },
    );

    it('sends nothing for a call that has been aborted', async () => {
      const { upsert } = await open(name);
      const signal = AbortSignal.abort();
      expect([await failure(upsert(1, { ...call(), signal })), await value()]).toEqual([
        signal.reason,
        0,
      ]);
    });
  });

  it.each([...POOLS, 'a function'])(
    'keeps the newer value when an older write reaches the server late, through %s',
    async (name) => {
      const { upsert, proxy } = await openByProxy(name);
      proxy.freeze();
      await abandon((context) => upsert(1, context), pause);
      await upsert(2);
      await proxy.deliver();
      expect(await value()).toBe(2);
    },
  );

  it.each(POOLS)('holds one connection a lane while the server is silent, in %s', async (name) => {
    const { upsert, proxy, pool } = await openByProxy(name);
    proxy.freeze(true);
    const counts = [];
    for (const v of range(15)) {
      await abandon((context) => upsert(v, context), pause);
      counts.push(pool.totalCount);
    }
    expect(Math.max(...counts)).toBe(1);
    proxy.acceptNew();
    await upsert(99);
    expect(await value()).toBe(99);
  });

  it('gives back the connection of a transaction that has gone silent', async () => {
    const { client, upsert, proxy, pool } = await openByProxy('a TypeORM DataSource');
    const write = (context) =>
      client.transaction((manager) => {
        proxy.freeze();
        return upsert(1, context, { client: manager });
      });
    const signal = AbortSignal.timeout(500);
    expect(await failure(write({ ...call(), signal }))).toBe(signal.reason);
    await eventually(() => expect(pool.totalCount).toBe(pool.idleCount));
  });

  it("cancels no statement of the user's that is ahead on the same connection", async () => {
    const { client, upsert } = await open('a pg client');
    const own = client.query('SELECT pg_sleep(0.4)');
    await abandon((context) => upsert(1, context), pause);
    expect(await failure(own)).toBeUndefined();
    await upsert(2);
    expect(await value()).toBe(2);
  });

  it("ends a write that the pool's own query_timeout gave up", async () => {
    const { table } = await open('a pg pool');
    const client = site.connect({ query_timeout: 1500 });
    const hasty = postgresTable({ client, table: 't' });
    await hasty.add([{ k: 1, v: 0 }], call(), { key: 'k' });
    await whileLocked('LOCK t', async () => {
      await expect(hasty.add([{ k: 1, v: 1 }], call(), { key: 'k' })).rejects.toThrow('timeout');
      await untilBlocked(0);
    });
    await table.add([{ k: 1, v: 2 }], call(), { key: 'k' });
    expect(await value()).toBe(2);
  });

  it.each(inShort(['a pg pool', 'a function']))(
    "leaves the app its pool while a buffer's calls time out, through %s",
    async (name) => {
      const { client, table } = await open(name);
      const buffer = new QueueBuffer({
        partitions: 2,
        processingTimeoutMs: 150,
        retry: { attempts: Infinity, initialDelayMs: 1, maxDelayMs: 1 },
        logger,
        processor: table.insert,
      });
      cleanups.push(() => buffer.stop());
      let most = 0;
      let flushed;
      await whileLocked('LOCK t', async () => {
        buffer.pushAll(range(20).map((n) => ({ k: n + 2 })));
        flushed = buffer.flush();
        await eventually(async () => {
          most = Math.max(most, await blocked(site));
          expect(buffer.stats().retries).toBeGreaterThan(14);
        });
        await send(client, { sql: 'SELECT 1', values: [] });
      });
      await flushed;
      expect(most).toBeLessThanOrEqual(2);
      expect(await site.rows('SELECT count(*)::int FROM t')).toEqual([[21]]);
    },
  );

  it.each(POOLS)('opens no connection for 20 bad rows in 2,000, in %s', async (name) => {
    const { table, pool } = await open(name);
    const opened = jest.fn();
    pool.on('connect', opened);
    const buffer = new QueueBuffer({
      partitions: 1,
      processingBatchSize: 2000,
      retry: { isolate: true },
      logger,
      processor: table.insert,
    });
    buffer.pushAll(range(2000).map((n) => ({ k: n + 2, v: n % 100 === 50 ? -1 : 1 })));
    await buffer.flush();
    await buffer.stop();
    expect(await site.rows('SELECT sum(v)::int FROM t')).toEqual([[1980]]);
    expect(opened).not.toHaveBeenCalled();
  });

  it("sends through a pool's query if the user has replaced it", async () => {
    const query = jest.fn();
    class Logged extends pg.Pool {
      query(...args) {
        query();
        return super.query(...args);
      }
    }
    const client = new Logged({ connectionString: site.server.url });
    cleanups.push(() => client.end());
    await (await tableOf({ client, rows: site.rows }, 'n int')).insert([{ n: 1 }], call());
    expect(query).toHaveBeenCalled();
  });

  describe('whose connections have become read-only', () => {
    const demote = (client, count) => {
      const sql = `SELECT set_config('default_transaction_read_only', 'on', false), pg_sleep(0.2)`;
      return Promise.all(range(count).map(() => send(client, { sql, values: [] })));
    };

    it.each(POOLS)('heals %s within the write', async (name) => {
      const { client, upsert } = await open(name);
      await demote(client, 5);
      await upsert(1);
      expect(await value()).toBe(1);
    });

    it.each(inShort(Object.keys(POSTGRES_JS)))('heals %s by the retry', async (name) => {
      const { client, upsert } = await open(name);
      await demote(client, 5);
      expect(await failure(upsert(1))).toMatchObject({ code: '25006' });
      await eventually(() => upsert(1));
      expect(await value()).toBe(1);
    });

    it('tells the log why a single connection stores nothing', async () => {
      const { client, upsert } = await open('a pg client');
      await demote(client, 1);
      expect(describeError(await failure(upsert(1)))).toMatch('connect to the new primary');
    });

    it('gives up on a server that is read-only for new connections too', async () => {
      await open('a pg pool');
      const client = site.connect({ options: '-c default_transaction_read_only=on' });
      const write = postgresTable({ client, table: 't' }).insert([{ k: 2 }], call());
      expect(await failure(write)).toMatchObject({ code: '25006' });
    });
  });
});
