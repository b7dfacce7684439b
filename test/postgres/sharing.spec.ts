import { postgresTable } from '../../lib/postgres/index.js';
import { eventually } from '../support/eventually.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { SERVER_CLIENTS } from './children/server-clients.js';
import { blocked, call, failure, inTransaction, partOf, range, tableOf } from './support.js';

jest.setTimeout(120_000);

describeWithPostgres('postgresTable on a shared server', () => {
  const site = usePostgres();
  const db = { client: (sql, values) => site.pool.query(sql, values), rows: site.rows };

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
      ['add', 30, 'INSERT'],
      ['add', 30, 'UPDATE'],
      ['upsert', 1, 'INSERT'],
    ])('never deadlocks in %s, whatever the order of the keys', async (kind, total, event) => {
      await tableOf(db, 'k text PRIMARY KEY, n int, id serial');
      // It makes the statements overlap even on one core.
      await site.pool.query(`
      CREATE OR REPLACE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep(0.001); RETURN NEW; END';
      CREATE TRIGGER pause BEFORE ${event} ON t FOR EACH ROW EXECUTE FUNCTION pause()`);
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
    await table.add([{ k: 1, n: 1 }, { k: 2 }], partOf(call()), { key: 'k' });
    await table.upsert([{ k: 2, n: 1 }], partOf(call()), { key: 'k' });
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

  it.each([
    ['the whole', 'COMMIT', [1, 2]],
    ['the whole', 'ROLLBACK', [1]],
    ['the other part', 'COMMIT', [1, 2]],
    ['the other part', 'ROLLBACK', [1]],
  ])('has a part wait for %s, and heed its %s', async (first, end, expected) => {
    const table = await tableOf(db, 'n int');
    await table.insert([{ n: 0 }], call());
    const whole = call();
    let late;
    await inTransaction(site.pool, end, async (client) => {
      if (first === 'the whole') await table.insert([{ n: 1 }, { n: 2 }], whole, { client });
      else await table.insert([{ n: 2 }], partOf(whole), { client });
      late = table.insert([{ n: 1 }], partOf(whole));
      await eventually(async () => expect(await blocked(site)).toBe(1));
    });
    await late;
    expect((await site.rows('SELECT n FROM t WHERE n > 0 ORDER BY n')).flat()).toEqual(expected);
  });

  it('stores each row once when a batch races its parts, and theirs', async () => {
    const table = await tableOf(db, 'n int');
    for (const round of range(30)) {
      const whole = call();
      const half = partOf(whole);
      const writes = [
        [[0, 1, 2], whole],
        [[0, 1], half],
        [[2], partOf(whole)],
        [[0], partOf(whole, half)],
        [[1], partOf(whole, half)],
      ];
      const turned = [...writes.slice(round % 5), ...writes.slice(0, round % 5)];
      const rowsOf = (numbers) => numbers.map((n) => ({ n: round * 3 + n }));
      await Promise.all(turned.map(([numbers, context]) => table.insert(rowsOf(numbers), context)));
    }
    expect((await site.rows('SELECT n FROM t ORDER BY n')).flat()).toEqual(range(90));
  });

  it.each(['alone', 'in transactions'])(
    'stores the same keys sent in opposite orders, each in its order, %s',
    async (how) => {
      const table = await tableOf(db, 'id serial, k int UNIQUE, who int');
      await table.insert([{ k: -1 }], call());
      // The statements meet in the middle even on one core.
      await site.pool.query(`CREATE OR REPLACE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN IF NEW.k = 2500 THEN PERFORM pg_sleep(0.3); END IF; RETURN NEW; END';
        CREATE TRIGGER linger BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION linger()`);
      const orders = [range(5000), range(5000).reverse()].map((keys, who) =>
        [...keys, 9001 + who * 10, 9000 + who * 10].map((k) => ({ k, who })),
      );
      const stored = await Promise.all(
        orders.map((rows) => {
          const instance = postgresTable({ client: site.pool, table: 't' });
          const insert = (client) =>
            instance.insert(rows, call(), { client, ignoreConflicts: true, returning: true });
          return how === 'alone' ? insert() : inTransaction(site.pool, 'COMMIT', insert);
        }),
      );
      expect(stored.flat()).toHaveLength(5004);
      for (const who of [0, 1]) {
        const keys = await site.rows(`SELECT k FROM t WHERE who = ${who} ORDER BY id`);
        expect(keys.flat()).toEqual(stored[who].map(({ k }) => k));
      }
    },
  );

  it('lets a short insert pass an open transaction that has other keys', async () => {
    const table = await tableOf(db, 'k int UNIQUE');
    await inTransaction(site.pool, 'COMMIT', async (client) => {
      await table.insert([{ k: 1 }], call(), { client, ignoreConflicts: true });
      await table.insert([{ k: 2 }], call(), { ignoreConflicts: true });
      expect(await site.rows('TABLE t')).toEqual([[2]]);
    });
  });

  it.each(['DELETE FROM t', `UPDATE t SET k = 'b'`])(
    'draws a new id for a row that an upsert waited for, after %s',
    async (change) => {
      const table = await tableOf(db, 'id serial PRIMARY KEY, k text UNIQUE, n int');
      await table.insert([{ k: 'a', n: 1 }], call());
      let late;
      await inTransaction(site.pool, 'COMMIT', async (client) => {
        await client.query(change);
        late = table.upsert([{ k: 'a', n: 2 }], call(), { key: 'k' });
        await eventually(async () => expect(await blocked(site)).toBe(1));
      });
      await late;
      expect(await site.rows(`SELECT id, n FROM t WHERE k = 'a'`)).toEqual([[2, 2]]);
    },
  );
});
