import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable, text } from 'drizzle-orm/pg-core';
import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { Sequelize } from 'sequelize';
import { DataSource, EntitySchema } from 'typeorm';
import { isDataError } from '../../lib/core/index.js';
import { evidenceOf, isMissingReference } from '../../lib/core/model/errors/evidence.js';
import { describeError } from '../../lib/core/runtime/describe-error.js';
import { freePort } from '../support/free-port.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { evidenceFrom, isolate, load, thrownBy, useSilentServer } from './support.js';

const TABLE = `CREATE TABLE views (
  id int PRIMARY KEY CHECK (id >= 0), page varchar(20) NOT NULL, tag text UNIQUE,
  parent int REFERENCES views)`;
const COLUMNS = ['id', 'page', 'tag', 'parent'];
const row = (id, fields = {}) => ({ id, page: '/', tag: `tag ${id}`, parent: null, ...fields });
const rowsOf = (count) => Array.from({ length: count }, (_, id) => row(id));

describeWithPostgres('the errors of a real PostgreSQL', () => {
  const site = usePostgres();
  const silent = useSilentServer();
  const inserts = {};
  let source;

  beforeAll(async () => {
    const entity = new EntitySchema({
      name: 'views',
      columns: {
        id: { type: 'int', primary: true },
        page: { type: 'text' },
        tag: { type: 'text' },
        parent: { type: 'int' },
      },
    });
    source = new DataSource({ type: 'postgres', url: site.server.url, entities: [entity] });
    await source.initialize();
    const views = pgTable('views', { id: integer(), page: text(), tag: text(), parent: integer() });
    inserts.TypeORM = (rows) => source.getRepository(entity).insert(rows);
    inserts.Drizzle = async (rows) => await drizzle(site.pool).insert(views).values(rows);
    inserts.pg = (rows) => {
      const tuples = rows.map((_, n) => `(${COLUMNS.map((_, c) => `$${n * 4 + c + 1}`)})`);
      const values = rows.flatMap((each) => COLUMNS.map((column) => each[column]));
      return site.pool.query(`INSERT INTO views VALUES ${tuples}`, values);
    };
  });
  beforeEach(() => site.pool.query(`DROP TABLE IF EXISTS views; ${TABLE}`));
  afterAll(() => source?.destroy());

  describe.each(['pg', 'TypeORM', 'Drizzle'])('through %s', (driver) => {
    const failure = (rows) => inserts[driver](rows).catch((error) => error);

    it.each([
      ['is too long', [row(1, { page: 'secret'.repeat(9) })]],
      ['cannot be stored', [row(1, { tag: 'secret\0' })]],
      ['is not valid for its type', [row('secret')]],
      ['is out of range', [row(2 ** 40)]],
      ['is missing', [row(1, { page: null })]],
      ['breaks a constraint', [row(-1)]],
      ['key is taken', [row(1), row(1)]],
      ['is too large', [row(1, { tag: randomBytes(9000).toString('base64') })]],
    ])('blames the data when something %s', async (meaning, rows) => {
      const error = await failure(rows);
      expect([isDataError(error), isMissingReference(error)]).toEqual([true, false]);
      expect(describeError(error)).toMatch(meaning);
      expect(describeError(error)).not.toMatch('secret');
    });

    it('blames the batch for too many parameters', async () => {
      const rows = rowsOf(driver === 'TypeORM' ? 33_000 : 16_400);
      const error = await failure(rows);
      expect(describeError(error)).toMatch('too many parameters');
      expect(evidenceOf(error)).toBe('size');
    });

    it('knows a foreign key that may arrive later', async () => {
      const error = await failure([row(1, { parent: 2 })]);
      expect([isDataError(error), isMissingReference(error)]).toEqual([true, true]);
    });

    it.each([
      ['a value that is too long', { page: 'x'.repeat(21) }],
      ['a foreign key that never arrives', { parent: 5000 }],
    ])(
      'stores 999 of 1,000 rows with retry.isolate, past %s',
      async (_, fields) => {
        const letters = await isolate(rowsOf(1000).with(637, row(637, fields)), inserts[driver]);
        expect(await site.rows('SELECT count(*)::int FROM views')).toEqual([[999]]);
        expect(letters).toMatchObject([{ id: 637 }]);
      },
      120_000,
    );

    it('does not blame the data for the schema', async () => {
      await site.pool.query('DROP TABLE views');
      const error = await failure([row(1)]);
      expect(isDataError(error)).toBe(false);
      expect(describeError(error)).toMatch(/42P01: the table does not exist$/);
    });
  });

  const queries = {
    pg(url, text) {
      const pool = new pg.Pool({ connectionString: url }).on('error', () => undefined);
      return pool.query(text).finally(() => pool.end());
    },
    'postgres.js'(url, text) {
      const sql = load('postgres').default(url, { max: 1 });
      return sql.unsafe(text).finally(() => sql.end({ timeout: 0 }));
    },
    Sequelize(url, text) {
      const sequelize = new Sequelize(url, { logging: false });
      return sequelize.query(text).finally(() => sequelize.close());
    },
  };

  describe.each(Object.keys(queries))('as evidence, through %s', (driver) => {
    const evidence = (text, change = {}) => {
      const url = Object.assign(new URL(site.server.url), change).href;
      return evidenceFrom(() => queries[driver](url, text));
    };
    const INSERT = "INSERT INTO views VALUES (1, '/')";

    it.each([
      ['data', 'a duplicate', `${INSERT}, (1, '/')`],
      ['unknown', 'a column that one row may have named', 'INSERT INTO views (extra) VALUES (1)'],
      ['unknown', "a trigger's exception", "DO 'BEGIN RAISE EXCEPTION ''no''; END'"],
      ['noAnswer', 'a timeout', 'SET statement_timeout = 10; SELECT pg_sleep(9)'],
      ['outage', 'a read-only database', `SET TRANSACTION READ ONLY; ${INSERT}`],
    ])('is %p for %s', async (expected, _, text) => {
      expect(await evidence(text)).toBe(expected);
    });

    it('knows a server, a database or a role that is absent', async () => {
      expect(await evidence(INSERT, { port: await freePort() })).toBe('outage');
      expect(await evidence(INSERT, { pathname: '/gone' })).toBe('outage');
      expect(await evidence(INSERT, { username: 'stranger' })).toBe('outage');
    });
  });

  it('tells a connection that timed out from a query that did', async () => {
    const query = (options) => () => site.connect(options).query('SELECT pg_sleep(0.5)');
    const connectionString = `postgres://127.0.0.1:${silent.port}`;
    expect(await evidenceFrom(query({ connectionString, connectionTimeoutMillis: 20 }))).toBe(
      'outage',
    );
    expect(await evidenceFrom(query({ query_timeout: 20 }))).toBe('noAnswer');
  });

  it.each([
    [true, "a table's missing partition", 'CREATE TABLE t (n int) PARTITION BY RANGE (n)'],
    [
      false,
      "a row's policy",
      `CREATE TABLE t (n int); ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE ROLE app; GRANT INSERT ON t TO app; SET LOCAL ROLE app`,
    ],
  ])('leaves it to evidence, with isDataError %p, to judge %s', async (isData, _, setUp) => {
    const error = await thrownBy(() => site.pool.query(`${setUp}; INSERT INTO t VALUES (1)`));
    expect(error.code).toBe(isData ? '23514' : '42501');
    expect([evidenceOf(error), isDataError(error)]).toEqual(['unknown', isData]);
  });
});
