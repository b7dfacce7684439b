import { ObjectId } from 'bson';
import fc from 'fast-check';
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { DataSource } from 'typeorm';
import { isDataError } from '../../lib/core/index.js';
import { evidenceOf } from '../../lib/core/model/errors/evidence.js';
import { badRowsOf } from '../../lib/core/model/sink-notes.js';
import { describeError } from '../../lib/core/runtime/describe-error.js';
import { postgresTable } from '../../lib/postgres/index.js';
import { examplesOf } from '../recipes/doc-example.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { call, failure, partOf, range, tableOf, useWarnings } from './support.js';

jest.setTimeout(120_000);

describeWithPostgres('postgresTable', () => {
  const site = usePostgres();
  const db = { client: (sql, values) => site.pool.query(sql, values), rows: site.rows };
  const warnings = useWarnings();
  const run = (script) => site.pool.query(script);
  const column = async (sql) => (await site.rows(sql)).flat();
  const key = 'k';

  const addTrigger = (when, body, table = 't') =>
    run(`CREATE OR REPLACE FUNCTION act() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${body} END $$;
      CREATE TRIGGER act ${when} ON ${table} FOR EACH ROW EXECUTE FUNCTION act()`);

  beforeAll(async () => {
    await run('ALTER SYSTEM SET fsync = off');
    await run('SELECT pg_reload_conf()');
  });

  describe('returning', () => {
    const options = { ignoreConflicts: true, returning: true };

    it('gives the very rows that this call stored', async () => {
      const table = await tableOf(db, 'k int UNIQUE, v text UNIQUE');
      await table.insert([{ k: 1, v: 'a' }], call());
      const rows = [{ k: 1 }, { k: 2 }, { k: 2 }, { k: 3, v: 'a' }, {}, {}, { k: '04' }];
      const { id } = call();
      const fresh = await table.insert(rows, call(id), options);
      expect(fresh.map((row) => rows.indexOf(row))).toEqual([1, 4, 5, 6]);
      expect(await table.insert(rows, call(id), options)).toEqual([]);
      expect(await table.insert([], call(), options)).toEqual([]);
      expect(await table.insert([{ k: 9 }], call())).toBeUndefined();
    });

    it('follows a trigger that changes keys and skips rows', async () => {
      const table = await tableOf(db, 'k text UNIQUE');
      await addTrigger(
        'BEFORE INSERT',
        `IF NEW.k = '' THEN RETURN NULL; END IF; NEW.k = lower(NEW.k); RETURN NEW;`,
      );
      const rows = ['A', '', 'a', 'B'].map((k) => ({ k }));
      expect(await table.insert(rows, call(), options)).toEqual([{ k: 'A' }, { k: 'B' }]);
    });
  });

  describe('upsert and add', () => {
    it('keep the first value of what is insertOnly', async () => {
      const table = await tableOf(
        db,
        'id int PRIMARY KEY, k text UNIQUE, made_at int DEFAULT 0, v int',
      );
      const upsert = (...rows) => table.upsert(rows, call(), { key, insertOnly: ['id', 'madeAt'] });
      await upsert({ id: 1, k: 'a', v: 1 }, { id: 2, k: 'a', madeAt: 2, v: 2 });
      await upsert({ id: 3, k: 'a', madeAt: 3, v: 3 }, { id: 4, k: 'b', madeAt: 4 });
      await upsert({ id: 5, k: 'b' });
      expect(await site.rows('TABLE t ORDER BY id')).toEqual([
        [1, 'a', 0, 3],
        [4, 'b', 4, null],
      ]);
    });

    it.each([
      ['upsert', {}],
      ['upsert', { newer: 'at' }],
      ['add', {}],
    ])('leave by a partial index what the rows would singly, in %s with %j', async (kind, more) => {
      const columns = 'id serial PRIMARY KEY, k int, at int NOT NULL, gone int, v int';
      const table = await tableOf(db, columns);
      await run('CREATE UNIQUE INDEX ON t (k) WHERE gone IS NULL');
      const maybe = (value) => fc.option(value, { nil: undefined, freq: 2 });
      const row = fc.record({
        k: fc.nat(1),
        at: fc.nat(5),
        gone: maybe(fc.constant(1)),
        v: maybe(fc.nat(9)),
      });
      const stored = async (batches) => {
        await run('DELETE FROM t');
        const options = { key, where: 'gone IS NULL -- not deleted', ...more };
        for (const rows of batches) await table[kind](rows, call(), options);
        return site.rows('SELECT k, at, gone, v FROM t ORDER BY 1, 2, 3, 4');
      };
      const batches = fc.array(fc.array(row, { maxLength: 6 }), { minLength: 2, maxLength: 2 });
      await fc.assert(
        fc.asyncProperty(batches, async (all) => {
          const together = await stored(all);
          expect(together).toEqual(await stored(all.flat().map((each) => [each])));
          const gone = all.flat().filter((each) => each.gone).length;
          expect(together.filter(([, , mark]) => mark !== null)).toHaveLength(gone);
        }),
        { numRuns: 15 },
      );
    });

    it('judge where by defaults and computed columns, and borrow from the live row', async () => {
      const table = await tableOf(
        db,
        `k int, name text NOT NULL, v int, state text DEFAULT 'on',
         live bool GENERATED ALWAYS AS (state = 'on') STORED`,
      );
      await run(`CREATE UNIQUE INDEX ON t (k) WHERE live;
        INSERT INTO t VALUES (1, 'old', 0, 'off'), (1, 'new', 0, 'on'), (2, 'old', 0, 'off')`);
      const upsert = (...rows) => table.upsert(rows, call(), { key, where: 'live' });
      await upsert({ k: 1, v: 1 }, { k: 1, v: 2 });
      expect(await column('SELECT v FROM t WHERE k = 1 ORDER BY name')).toEqual([2, 0]);
      expect(await failure(upsert({ k: 2, v: 1 }))).toMatchObject({ code: '23502' });
    });

    it.each(['id', 'k'])('take back rows that were read from the table, by %s', async (by) => {
      const table = await tableOf(
        db,
        `id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, k text UNIQUE, n int,
         twice int GENERATED ALWAYS AS (n * 2) STORED`,
      );
      await table.insert([{ k: 'a', n: 1, twice: 0 }], call());
      const { rows } = await run('TABLE t');
      await table.upsert(
        [
          { ...rows[0], n: 5 },
          { k: 'b', n: 2 },
        ],
        call(),
        { key: by },
      );
      expect(await site.rows('TABLE t ORDER BY id')).toEqual([
        [1, 'a', 5, 10],
        [2, 'b', 2, 4],
      ]);
    });

    it.each([
      ['add', 'serial'],
      ['upsert', 'bigint GENERATED ALWAYS AS IDENTITY'],
      ['upsert', 'int GENERATED BY DEFAULT AS IDENTITY'],
    ])('draw no id for a stored key, in %s with a %s', async (kind, type) => {
      const table = await tableOf(db, `id ${type} PRIMARY KEY, k int UNIQUE, n int`);
      for (const count of [1000, 1000, 1001]) {
        const rows = range(count).map((k) => ({ k, n: count }));
        await table[kind](rows, call(), { key });
      }
      await table[kind]([{ k: 1 }], call(), { key });
      expect(await column(`SELECT nextval('t_id_seq')::int`)).toEqual([1002]);
      expect(await column('SELECT count(*)::int FROM t WHERE id = k + 1')).toEqual([1001]);
    });

    it('show a trigger a fresh id, from the moment that it is made', async () => {
      const table = await tableOf(db, 'id serial PRIMARY KEY, k text UNIQUE');
      await table.upsert([{ k: 'a' }], call(), { key });
      await addTrigger('BEFORE INSERT', `NEW.k = NEW.k || '!'; RETURN NEW;`);
      await table.upsert([{ k: 'a' }], call(), { key });
      expect(await column('SELECT id FROM t ORDER BY k')).toEqual([1, 2]);
    });

    async function rewrites(write) {
      const versions = () => column('SELECT xmin::text FROM t ORDER BY k');
      const before = await versions();
      await write();
      return (await versions()).map((version, n) => version !== before[n]);
    }

    it('rewrite only the rows that change', async () => {
      const table = await tableOf(db, 'k int PRIMARY KEY, n numeric, doc json');
      const rows = range(4).map((k) => ({ k, n: '1.0', doc: { a: 1 } }));
      await table.insert(rows, call());
      const next = [rows[0], { k: 1 }, { k: 2, n: '1.00' }, { k: 3, doc: null }];
      const amounts = [0, null, 1, undefined].map((n, k) => ({ k, n }));
      expect([
        await rewrites(() => table.upsert(next, call(), { key })),
        await rewrites(() => table.add(amounts, call(), { key })),
      ]).toEqual([
        [false, false, true, true],
        [false, false, true, false],
      ]);
    });

    it.each([
      ['a trigger', () => addTrigger('AFTER UPDATE', 'RETURN NULL;')],
      ["a partition's trigger", () => addTrigger('AFTER UPDATE', 'RETURN NULL;', 'part')],
      ['a publication', () => run('CREATE PUBLICATION changes FOR TABLE t')],
      ["a partition's publication", () => run('CREATE PUBLICATION changes FOR TABLE part')],
      ['a publication of all', () => run('CREATE PUBLICATION changes FOR ALL TABLES')],
    ])('rewrite an unchanged row from the moment that %s would notice', async (_, watch) => {
      await run(`DROP TABLE IF EXISTS t; CREATE TABLE t (k int PRIMARY KEY, n int) PARTITION BY LIST (k);
        CREATE TABLE part PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, 1)`);
      const table = postgresTable({ client: db.client, table: 't', once: false });
      const upsert = () => table.upsert([{ k: 1, n: 1 }], call(), { key });
      const unwatched = await rewrites(upsert);
      await watch();
      const watched = await rewrites(upsert).finally(() =>
        run('DROP PUBLICATION IF EXISTS changes'),
      );
      expect([unwatched, watched]).toEqual([[false], [true]]);
    });

    it('work for a role with rights on some columns, and none on the sequence', async () => {
      await tableOf(db, 'id int GENERATED ALWAYS AS IDENTITY, k int UNIQUE, n int');
      await run(`CREATE ROLE narrow; GRANT SELECT (k, n), INSERT (k, n), UPDATE (n) ON t TO narrow;
        CREATE ROLE wide; GRANT SELECT, INSERT, UPDATE ON t TO wide`);
      for (const role of ['narrow', 'wide']) {
        const client = site.connect({ options: `-c role=${role}` });
        const table = postgresTable({ client, table: 't', once: false });
        await table.add([{ k: 1, n: 1 }], call(), { key });
      }
      expect(await site.rows('TABLE t')).toEqual([[1, 1, 2]]);
    });
  });

  describe('values', () => {
    const id = new ObjectId();

    it('are stored by their text if they have one, but as JSON in a JSON column', async () => {
      const table = await tableOf(
        db,
        'a text, b varchar(24), c text[], d jsonb, e jsonb[], f uuid',
      );
      const url = new URL('https://example.com/?a=1');
      const uuid = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11';
      await table.insert(
        [{ a: url, b: id, c: [id], d: id, e: [id], f: { toJSON: () => uuid } }],
        call(),
      );
      const hex = id.toHexString();
      expect(await site.rows('TABLE t')).toEqual([[url.href, hex, [hex], hex, [hex], uuid]]);
    });

    it("are found by a key that pg stored with quotes, after the manual's statement", async () => {
      await run('DROP TABLE IF EXISTS orders; CREATE TABLE orders (id text PRIMARY KEY, n int)');
      const other = new ObjectId();
      await site.rows('INSERT INTO orders VALUES ($1, 1), ($2, 1)', [id, other]);
      const add = (table, which) => table.add([{ id: which, n: 1 }], call(), { key: 'id' });
      const open = () => postgresTable({ client: db.client, table: 'orders' });
      await add(open(), other);
      expect(warnings()).toEqual([expect.stringMatching('keys with quotes round them in "id"')]);

      await site.rows('DELETE FROM orders WHERE id = $1', [other.toHexString()]);
      await run(examplesOf('postgres', 'Rows', 'sql')[0]);
      await add(open(), id);
      expect(await site.rows('TABLE orders ORDER BY n DESC LIMIT 1')).toEqual([[`${id}`, 2]]);
      expect(warnings()).toHaveLength(1);
    });

    // The first two are the same time on a clock in Berlin.
    const DATES = [
      ['at', '2025-10-26T00:30Z'],
      ['at', '2025-10-26T01:30Z'],
      ['day', '2025-06-30T23:00Z'],
      ['list', '2025-06-30T23:00Z'],
    ];
    const UTC = ['2025-10-26 00:30:00', '2025-10-26 01:30:00', '2025-06-30', '2025-06-30 23:00:00'];
    const LOCAL = [
      '2025-10-26 02:30:00',
      '2025-10-26 02:30:00',
      '2025-07-01',
      '2025-07-01 01:00:00',
    ];

    it.each([
      ['Europe/Berlin', 'utc', DATES, UTC, 0],
      ['Europe/Berlin', 'local', DATES, LOCAL, 0],
      ['Europe/Berlin', undefined, DATES, LOCAL, 1],
      ['Europe/Berlin', undefined, [['zoned', '2025-06-30T23:00Z']], [''], 0],
      ['UTC', undefined, DATES, UTC, 0],
    ])('are dates in %s, with timestamps %p', async (TZ, timestamps, rows, expected, count) => {
      await tableOf(db, 'at timestamp, day date, list timestamp[], zoned timestamptz');
      const args = [
        join(__dirname, 'children/dates.js'),
        JSON.stringify({ url: site.server.url, timestamps, rows }),
      ];
      const { stdout } = await promisify(execFile)(process.execPath, args, {
        env: { ...process.env, TZ },
      });
      expect(await column('SELECT concat(at, day, list[1]) FROM t')).toEqual(expected);
      expect(stdout.match(/timestamps: 'utc'/g) ?? []).toHaveLength(count);
    });
  });

  describe('a property with no column', () => {
    it("is skipped with unknown: 'ignore', until it has one, unless it is mapped", async () => {
      const table = await tableOf(db, 'n int', { unknown: 'ignore', columns: { who: 'name' } });
      await table.insert([{ n: 1, extra: 1 }], call());
      await run('ALTER TABLE t ADD extra int');
      await table.insert([{ n: 2, extra: 2 }], call());
      expect(await column('SELECT extra FROM t')).toEqual([null, 2]);
      expect((await failure(table.insert([{ who: 'ann' }], call()))).message).toMatch('"name"');
    });

    it('has its row named to the engine, as has a value that cannot be sent', async () => {
      const table = await tableOf(db, 'n int');
      const rows = [...range(97).map((n) => ({ n })), { extra: 1 }, { n: new Map() }, { more: 1 }];
      const errors = badRowsOf(await failure(table.insert(rows, call())));
      expect([...errors].map(([row, { message }]) => [rows.indexOf(row), message])).toEqual([
        [97, expect.stringMatching('"extra" has no column')],
        [98, expect.stringMatching('cannot be sent')],
        [99, expect.stringMatching('"more" has no column')],
      ]);
      expect(await site.rows('TABLE t')).toEqual([]);
    });

    it('blames no row if most have it', async () => {
      const table = await tableOf(db, 'n int');
      const error = await failure(table.insert([{ n: 1 }, { extra: 1 }, { extra: 2 }], call()));
      expect([badRowsOf(error), evidenceOf(error)]).toEqual([undefined, 'unknown']);
    });
  });

  it('names the required column that no row fills, and leaves open who is at fault', async () => {
    const table = await tableOf(db, 'n int NOT NULL, filled int NOT NULL, tenant_id int NOT NULL');
    await addTrigger('BEFORE INSERT', 'NEW.filled = 1; RETURN NEW;');
    const error = await failure(table.insert([{ n: 1 }, { n: 2 }], call()));
    expect(describeError(error)).toMatch('no row fills the column "tenant_id"');
    expect([error.code, isDataError(error), evidenceOf(error)]).toEqual(['23502', true, 'unknown']);

    const other = await failure(table.insert([{ n: null }], call()));
    expect([describeError(other), evidenceOf(other)]).toEqual([
      expect.not.stringMatching('tenant_id'),
      'data',
    ]);
  });

  it("looks in a DataSource's schema after the search path, and warns if both have the table", async () => {
    await run('CREATE SCHEMA "App"; CREATE TABLE "App".visits (n int)');
    const client = await new DataSource({
      type: 'postgres',
      url: site.server.url,
      schema: 'App',
    }).initialize();
    try {
      const table = postgresTable({ client, table: 'visits' });
      await table.insert([{ n: 1 }], call());
      await client.transaction((manager) => table.insert([{ n: 2 }], call(), { client: manager }));
      expect(warnings()).toEqual([]);
      await run('CREATE TABLE visits (n int)');
      for (const n of [3, 4]) await table.insert([{ n }], call());
      const missing = postgresTable({ client, table: 'nowhere' }).insert([{}], call());
      expect(await failure(missing)).toMatchObject({ code: '42P01' });
    } finally {
      await client.destroy();
    }
    expect([await column('TABLE "App".visits'), await column('TABLE visits')]).toEqual([
      [1, 2],
      [3, 4],
    ]);
    expect(warnings()).toEqual([expect.stringMatching('"public"."visits".*"App"."visits"')]);
  });

  describe('the id table', () => {
    const IDS = 'open.partitioned_buffer_batches';
    const open = (client = db.client, options = {}) =>
      postgresTable({ client, table: { schema: 'open', name: 't' }, ...options });
    const rightsOf = (role) =>
      column(`SELECT r FROM unnest('{SELECT,INSERT,UPDATE,DELETE,TRUNCATE}'::text[]) r
        WHERE has_table_privilege('${role}', '${IDS}', r)`);

    beforeAll(() => run('CREATE ROLE anon; CREATE ROLE visitor; CREATE ROLE service LOGIN'));
    beforeEach(() =>
      run(`DROP SCHEMA IF EXISTS open CASCADE; CREATE SCHEMA open; GRANT USAGE ON SCHEMA open TO PUBLIC;
        ALTER DEFAULT PRIVILEGES IN SCHEMA open GRANT ALL ON TABLES TO anon, visitor, service;
        CREATE TABLE open.t (n int); REVOKE INSERT ON open.t FROM visitor`),
    );

    it('is made closed to default privileges, but for what another writer needs', async () => {
      await run('ALTER DEFAULT PRIVILEGES IN SCHEMA open GRANT ALL ON TABLES TO PUBLIC');
      for (const n of [1, 2]) await open().insert([{ n }], call());
      const rights = [await rightsOf('anon'), await rightsOf('visitor'), await rightsOf('service')];
      expect([rights, warnings()]).toEqual([[[], [], ['SELECT', 'INSERT']], []]);
      await open(site.connect({ options: '-c role=service' })).insert([{ n: 3 }], call());
      expect(await column('TABLE open.t')).toEqual([1, 2, 3]);
    });

    it.each([
      [`GRANT ALL ON ${IDS} TO anon, visitor, service`, 'REVOKE ALL ON .* FROM anon, visitor;'],
      [`ALTER TABLE ${IDS} SET UNLOGGED`, 'SET LOGGED'],
      [`ALTER TABLE ${IDS} DROP CONSTRAINT partitioned_buffer_batches_pkey`, 'ADD PRIMARY KEY'],
    ])('is left as it is after %s, with one warning that mends it', async (change, mend) => {
      await open().insert([{ n: 1 }], call());
      await run(change);
      for (const table of [open(), open()]) {
        for (const n of [2, 3]) await table.insert([{ n }], call());
      }
      expect(warnings()).toEqual(Array(2).fill(expect.stringMatching(mend)));
      await run(warnings()[0].split('Run: ')[1]);
      await open().insert([{ n: 4 }], call());
      expect(warnings()).toHaveLength(2);
    });

    it('takes the parts of a role that may not read it, with a warning', async () => {
      await open().insert([{ n: 1 }], call());
      await run(`REVOKE SELECT ON ${IDS} FROM service`);
      const table = open(site.connect({ options: '-c role=service' }), { keepIdsMs: Infinity });
      const whole = call();
      for (const n of [2, 3]) await table.insert([{ n }], partOf(whole));
      expect(await column('TABLE open.t')).toEqual([1, 2, 3]);
      expect(warnings()).toEqual([expect.stringMatching('GRANT SELECT ON .* TO service;')]);
    });

    it('has a failure to prune logged, and the batch stored', async () => {
      await open().insert([{ n: 1 }], call());
      await run(`UPDATE ${IDS} SET stored_at = '2000-01-01'`);
      await addTrigger('BEFORE DELETE', `RAISE 'no';`, IDS);
      await open(db.client, { keepIdsMs: Number.MAX_SAFE_INTEGER }).insert([{ n: 2 }], call());
      await open().insert([{ n: 3 }], call());
      expect(warnings()).toEqual([
        expect.stringMatching('could not be pruned, with SQLSTATE P0001'),
      ]);
      expect(await column('TABLE open.t')).toEqual([1, 2, 3]);
    });
  });
});
