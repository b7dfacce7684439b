import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable, text } from 'drizzle-orm/pg-core';
import { randomBytes } from 'node:crypto';
import { DataSource, EntitySchema } from 'typeorm';
import { isDataError, QueueBuffer } from '../../lib/core/index.js';
import { isMissingReference } from '../../lib/core/model/errors/evidence.js';
import { describeError } from '../../lib/core/runtime/describe-error.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';

const TABLE = `CREATE TABLE views (
  id int PRIMARY KEY CHECK (id >= 0), page varchar(20) NOT NULL, tag text UNIQUE,
  parent int REFERENCES views)`;
const COLUMNS = ['id', 'page', 'tag', 'parent'];
const row = (id, fields = {}) => ({ id, page: '/', tag: `tag ${id}`, parent: null, ...fields });
const rowsOf = (count) => Array.from({ length: count }, (_, id) => row(id));

describeWithPostgres('the errors of a real PostgreSQL', () => {
  const site = usePostgres();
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
      expect(describeError(await failure(rows))).toMatch('too many parameters');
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
        const buffer = new QueueBuffer({
          partitions: 1,
          flushOn: { size: 1000 },
          retry: { isolate: true, initialDelayMs: 1, maxDelayMs: 1 },
          logger: { warn() {}, error() {} },
          processor: inserts[driver],
        });
        buffer.pushAll(rowsOf(1000).with(637, row(637, fields)));
        await buffer.flush();

        expect(await site.rows('SELECT count(*)::int FROM views')).toEqual([[999]]);
        expect(await buffer.deadLetters()).toMatchObject([{ item: { id: 637 } }]);
        await buffer.stop();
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
});
