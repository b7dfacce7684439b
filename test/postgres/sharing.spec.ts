import { postgresTable } from '../../lib/postgres/index.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { SERVER_CLIENTS } from './children/server-clients.js';
import { call, failure, range, tableOf } from './support.js';

jest.setTimeout(120_000);

describeWithPostgres('postgresTable on a shared server', () => {
  const site = usePostgres();
  const db = { client: (sql, values) => site.pool.query(sql, values), rows: site.rows };

  async function inTransaction(pool, end, work) {
    const client = await pool.connect();
    await client.query('BEGIN');
    try {
      return await work(client);
    } finally {
      await client.query(end);
      client.release();
    }
  }

  describe.each(Object.keys(SERVER_CLIENTS))('through %s', (name) => {
    let opened;
    beforeAll(async () => void (opened = await SERVER_CLIENTS[name](site.server.url)));
    afterAll(() => opened.close());
    const instances = (count) =>
      range(count).map(() => postgresTable({ client: opened.client, table: 't' }));

    it('makes the id table once when instances start together', async () => {
      await tableOf(db, 'n int');
      for (let round = 0; round < 5; round++) {
        await site.rows('DROP TABLE IF EXISTS partitioned_buffer_batches');
        await Promise.all(instances(8).map((table, n) => table.insert([{ n }], call())));
      }
      expect(await site.rows('SELECT count(*)::int FROM t')).toEqual([[40]]);
    });

    it.each([
      ['add', 30],
      ['upsert', 1],
    ])('never deadlocks in %s, whatever the order of the keys', async (kind, total) => {
      await tableOf(db, 'k text PRIMARY KEY, n int');
      // It makes the statements overlap even on one core.
      await site.pool.query(`
      CREATE OR REPLACE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep(0.001); RETURN NEW; END';
      CREATE TRIGGER pause BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION pause()`);
      await Promise.all(
        instances(3).map(async (table, instance) => {
          const step = [1, 3, 9][instance];
          const rows = range(10).map((n) => ({ k: `key ${(n * step + instance) % 10}`, n: 1 }));
          for (let round = 0; round < 10; round++) await table[kind](rows, call(), { key: 'k' });
        }),
      );
      expect(await site.rows('SELECT n FROM t')).toEqual(Array(10).fill([total]));
    });

    it('stores once a batch that several calls send at the same time', async () => {
      await tableOf(db, 'n int');
      const { id } = call();
      await Promise.all(instances(8).map((table) => table.insert([{ n: 1 }], call(id))));
      expect(await site.rows('TABLE t')).toEqual([[1]]);
    });
  });

  it('sends one statement a batch, whose parameters do not grow with it', async () => {
    const client = jest.fn(db.client);
    const table = await tableOf(db, 'a int, b text', { client });
    await table.insert([{ a: 1 }], call());
    client.mockClear();
    for (const size of [1, 5000])
      await table.insert(
        range(size).map((a) => ({ a, b: 'secret' })),
        call(),
      );

    const [[sql, few], [, many], ...others] = client.mock.calls;
    expect([many.length, others]).toEqual([few.length, []]);
    expect(sql).not.toMatch('secret');
  });

  it('needs no session state, and uses each parameter once and in order', async () => {
    const pooler = site.connect({ maxUses: 1 });
    const client = (sql, values) => {
      expect(sql.match(/\$\d+|\?/g) ?? []).toEqual(values.map((_, n) => `$${n + 1}`));
      return pooler.query(sql, values);
    };
    const spy = jest.fn(client);
    await site.rows('DROP TABLE IF EXISTS partitioned_buffer_batches');
    const table = await tableOf(db, 'k int PRIMARY KEY, n int DEFAULT 5', { client: spy });
    await table.insert([{ k: 1 }, { k: 2, n: 1 }], call());
    await table.add([{ k: 1, n: 1 }, { k: 2 }], call(), { key: 'k' });
    expect(spy.mock.results.filter(({ type }) => type === 'throw')).toEqual([]);
    expect(await site.rows('SELECT n FROM t ORDER BY k')).toEqual([[6], [1]]);
  });

  it("rolls back an id with its transaction, but not the id table's making", async () => {
    await site.rows('DROP TABLE IF EXISTS partitioned_buffer_batches');
    const table = await tableOf(db, 'n int');
    const { id } = call();
    const write = (client) => table.insert([{ n: 1 }], call(id), { client });

    await inTransaction(site.pool, 'ROLLBACK', write);
    expect(await site.rows('TABLE partitioned_buffer_batches')).toEqual([]);
    await inTransaction(site.pool, 'COMMIT', write);
    await inTransaction(site.pool, 'COMMIT', write);
    expect(await site.rows('TABLE t')).toEqual([[1]]);
  });

  it("prunes through its own client, so that a transaction's rollback undoes nothing", async () => {
    await (await tableOf(db, 'n int')).insert([{ n: 1 }], call());
    await site.rows(`UPDATE partitioned_buffer_batches SET stored_at = '2000-01-01'`);
    const own = jest.fn(db.client);
    const table = postgresTable({ client: own, table: 't' });

    await inTransaction(site.pool, 'ROLLBACK', (client) =>
      table.insert([{ n: 2 }], call(), { client }),
    );
    await Promise.all(own.mock.results.map(({ value }) => value));
    expect(await site.rows('TABLE partitioned_buffer_batches')).toEqual([]);
  });

  it('does not hang in a transaction that holds the only connection', async () => {
    await site.rows('DROP TABLE IF EXISTS partitioned_buffer_batches');
    const pool = site.connect({ max: 1 });
    const table = await tableOf(db, 'n int', { client: pool });
    const write = () =>
      inTransaction(pool, 'COMMIT', (client) => table.insert([{ n: 1 }], call(), { client }));

    expect(await failure(write())).toMatchObject({ code: 'BUFFER_POSTGRES_ID_TABLE' });
    await write();
    expect(await site.rows('TABLE t')).toEqual([[1]]);
  });

  it("writes to the table on each transaction's own search path", async () => {
    const table = await tableOf(db, 'n int');
    await table.insert([{ n: 1 }], call());
    await site.pool.query(`CREATE SCHEMA tenant; CREATE TABLE tenant.t (n int)`);
    await postgresTable({ client: db.client, table: { schema: 'tenant', name: 't' } }).insert(
      [{ n: 2 }],
      call(),
    );

    await inTransaction(site.pool, 'COMMIT', async (client) => {
      await client.query('SET LOCAL search_path = tenant');
      await table.insert([{ n: 3 }], call(), { client });
    });
    expect([await site.rows('TABLE t'), await site.rows('TABLE tenant.t')]).toEqual([
      [[1]],
      [[2], [3]],
    ]);
  });

  it('writes to a partitioned table', async () => {
    await site.pool.query(`CREATE TABLE parts (k int PRIMARY KEY, n int) PARTITION BY RANGE (k);
      CREATE TABLE all_parts PARTITION OF parts DEFAULT`);
    const table = postgresTable({ client: db.client, table: 'parts' });
    const rows = [
      { k: 1, n: 1 },
      { k: 2, n: 2 },
    ];
    await table.insert(rows, call());
    await table.add([{ k: 1, n: 5 }, { k: 2 }], call(), { key: 'k' });
    expect(await site.rows('SELECT n FROM parts ORDER BY k')).toEqual([[6], [2]]);
  });
});
