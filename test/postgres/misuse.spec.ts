import { isDataError } from '../../lib/core/index.js';
import { describeError } from '../../lib/core/runtime/describe-error.js';
import { PostgresTableError, postgresTable } from '../../lib/postgres/index.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { call, failure, tableOf } from './support.js';

describe('the options of postgresTable', () => {
  const client = jest.fn();
  const refusal = (option) => expect.objectContaining({ code: 'BUFFER_INVALID_OPTIONS', option });
  afterEach(() => expect(client).not.toHaveBeenCalled());

  it.each([
    ['client', { client: undefined }],
    ['client', { client: 'postgres://ann:secret@db/app' }],
    ['client', { client: { query: {} } }],
    ['table', { table: '' }],
    ['table', { table: null }],
    ['table.name', { table: { schema: 'app' } }],
    ['columns', { columns: ['a'] }],
    ['columns.a', { columns: { a: 1 } }],
    ['keepIdsMs', { keepIdsMs: 0 }],
    ['schema', { schema: 'app' }],
    ['timestamps', { timestamps: 'Europe/Berlin' }],
    ['unknown', { unknown: true }],
  ])('refuse a bad %s', (option, options) => {
    expect(() => postgresTable({ client, table: 't', ...options })).toThrow(refusal(option));
  });

  it.each([
    ['rows', 'insert', [{ n: 1 }, call()]],
    ['context', 'insert', [[{ n: 1 }]]],
    ['context', 'insert', [[{ n: 1 }], { ignoreConflicts: true }]],
    ['key', 'insert', [[], call(), { key: ['n'] }]],
    ['key', 'upsert', [[], call()]],
    ['key', 'add', [[], call(), { key: [] }]],
    ['where', 'upsert', [[], call(), { key: 'n', where: ' ' }]],
    ['insertOnly', 'upsert', [[], call(), { key: 'n', insertOnly: [1] }]],
    ['returning', 'upsert', [[], call(), { key: 'n', returning: true }]],
    ['newer', 'add', [[], call(), { key: 'n', newer: 'at' }]],
  ])('refuse a bad %s in %s', async (option, kind, args) => {
    const table = postgresTable({ client, table: 't' });
    await expect(table[kind](...args)).rejects.toEqual(refusal(option));
  });

  it('send nothing for no rows', () => postgresTable({ client, table: 't' }).insert([], call()));
});

describeWithPostgres('a write that cannot be made', () => {
  const site = usePostgres();
  const db = { client: (sql, values) => site.pool.query(sql, values), rows: site.rows };
  const COLUMNS =
    'user_id int UNIQUE, page text, twice int GENERATED ALWAYS AS (user_id * 2) STORED';

  it.each([[null], [5], [[1]], [new Map()], [Promise.resolve({})], [{ userId: 1, user_id: 1 }]])(
    'blames the data for the row %p',
    async (row) => {
      const table = await tableOf(db, COLUMNS);
      const error = await failure(table.insert([{ userId: 2 }, row], call()));
      expect(error).toBeInstanceOf(PostgresTableError);
      expect([error.code, isDataError(error)]).toEqual(['BUFFER_POSTGRES_INVALID_ROW', true]);
    },
  );

  it.each([
    ['upsert', { key: 'user' }, 'the key "user" has no column'],
    ['upsert', { key: 'userId', newer: 'at' }, 'newer "at" has no column'],
    ['upsert', { key: 'twice' }, 'the key "twice" is generated'],
    ['upsert', { key: 'userId', insertOnly: 'id' }, 'insertOnly "id" has no column'],
    ['upsert', { key: 'userId', newer: 'page', insertOnly: 'page' }, 'no row can raise it'],
    ['upsert', { key: 'page' }, 'no unique index matches the key'],
    ['add', { key: 'userId' }, 'add cannot sum "page"'],
  ])('tells the log what is wrong with %s and %j', async (kind, options, cause) => {
    const table = await tableOf(db, COLUMNS);
    const error = await failure(table[kind]([{ userId: 1, page: 'secret' }], call(), options));
    expect(isDataError(error)).toBe(false);
    expect(describeError(error)).toMatch(cause);
    expect(describeError(error)).not.toMatch('secret');
  });

  it('stores nothing by a key whose index is partial', async () => {
    const table = await tableOf(db, 'k int, deleted_at date');
    await site.rows('CREATE UNIQUE INDEX ON t (k) WHERE deleted_at IS NULL');
    const rows = [{ k: 1, deletedAt: '2020-01-01' }, { k: 1 }, { k: 1 }];
    expect(await failure(table.upsert(rows, call(), { key: 'k' }))).toMatchObject({
      code: '42P10',
    });
    await table.insert(rows, call(), { ignoreConflicts: true });
    expect(await site.rows('SELECT count(*)::int FROM t')).toEqual([[2]]);
  });

  it('refuses a second write of one call, even through another object', async () => {
    const table = await tableOf(db, COLUMNS);
    const twin = postgresTable({ client: db.client, table: { schema: 'public', name: 't' } });
    const context = call();
    await table.insert([{ userId: 1 }], context);
    for (const each of [table, twin]) {
      const error = await failure(each.insert([{ userId: 2 }], context));
      expect(error.code).toBe('BUFFER_POSTGRES_SECOND_WRITE');
    }
  });

  it('fails as the database does until its table exists', async () => {
    const table = postgresTable({ client: db.client, table: 'later' });
    expect(await failure(table.insert([{ n: 1 }], call()))).toMatchObject({ code: '42P01' });
    await site.rows('CREATE TABLE later (n int)');
    await table.insert([{ n: 1 }], call());
    expect(await site.rows('TABLE later')).toEqual([[1]]);
  });

  it('names a client that gives no rows', async () => {
    const table = await tableOf(db, COLUMNS, {
      client: async (...args) => void (await db.client(...args)),
    });
    expect((await failure(table.insert([{}], call()))).code).toBe('BUFFER_POSTGRES_CLIENT');
  });

  it('gives the SQL to a role that may not make the id table, and warns if it may not prune', async () => {
    await site.pool.query(`CREATE ROLE writer; CREATE SCHEMA locked; CREATE TABLE locked.t (n int);
      GRANT USAGE ON SCHEMA locked TO writer; GRANT INSERT ON locked.t TO writer`);
    const client = site.connect({ options: '-c role=writer' });
    const table = postgresTable({ client, table: { schema: 'locked', name: 't' } });
    const error = await failure(table.insert([{ n: 1 }], call()));
    expect(error.code).toBe('BUFFER_POSTGRES_ID_TABLE');

    await site.rows(/CREATE TABLE.*;/.exec(error.message)[0]);
    await site.rows('GRANT INSERT ON locked.partitioned_buffer_batches TO writer');
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation();
    await table.insert([{ n: 1 }], call());
    expect(warn.mock.calls).toEqual([[expect.stringMatching('grant SELECT and DELETE')]]);
    warn.mockRestore();
    expect(await site.rows('TABLE locked.t')).toEqual([[1]]);
  });

  it('fails a write whose transaction the pruning has aborted', async () => {
    await (await tableOf(db, 'n int')).insert([{ n: 1 }], call());
    await site.pool.query(
      'CREATE ROLE adder; GRANT INSERT ON t, partitioned_buffer_batches TO adder',
    );
    const warn = jest.spyOn(process, 'emitWarning').mockImplementation();
    const client = await site.pool.connect();
    await client.query('BEGIN; SET LOCAL ROLE adder');
    const error = await failure(postgresTable({ client, table: 't' }).insert([{ n: 2 }], call()));
    const { command } = await client.query('COMMIT');
    client.release();
    warn.mockRestore();
    expect([command, error?.code]).toEqual(['ROLLBACK', '25P02']);
  });
});
