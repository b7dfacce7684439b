import { MikroORM } from '@mikro-orm/postgresql';
import { Test } from '@nestjs/testing';
import { PrismaPg } from '@prisma/adapter-pg';
import { drizzle } from 'drizzle-orm/node-postgres';
import { CamelCasePlugin, CompiledQuery, Kysely, PostgresDialect } from 'kysely';
import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { DataSource } from 'typeorm';
import { BufferRegistry, isDataError, QueueBuffer } from '../../lib/index.js';
import { describeError } from '../../lib/core/runtime/describe-error.js';
import { postgresTable } from '../../lib/postgres/index.js';
import { logger } from '../nest/support.js';
import { examplesOf, runExample } from '../recipes/doc-example.js';
import { eventually } from '../support/eventually.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { blocked, call, failure, inTransaction, partOf, range, tableOf } from './support.js';

jest.setTimeout(120_000);

const ROOT = join(__dirname, '../..');

describeWithPostgres('the PostgreSQL page', () => {
  const site = usePostgres();
  const options = () => ({ type: 'postgres', url: site.server.url });
  const COUNT = 'SELECT count(*)::int FROM page_views';

  beforeEach(() =>
    site.pool.query(`DROP TABLE IF EXISTS page_views, page_totals;
      CREATE TABLE page_views (id text UNIQUE, user_id text, page varchar(20), at timestamptz);
      CREATE TABLE page_totals (page varchar(5) PRIMARY KEY, views int)`),
  );

  it('opens with an example that stores all but a bad row', async () => {
    const declared = { process: { env: { DATABASE_URL: site.server.url } } };
    const { Views, AppModule } = runExample(examplesOf('postgres', 'PostgreSQL')[0], declared);
    const app = await Test.createTestingModule({ imports: [AppModule] })
      .setLogger(logger)
      .compile();
    await app.init();
    const view = (n) => ({
      userId: `u${n}`,
      page: n === 500 ? 'x'.repeat(21) : '/',
      at: new Date(),
    });
    app.get(BufferRegistry).get(Views).pushAll(range(1000).map(view));
    await app.close();
    expect(await site.rows(COUNT)).toEqual([[999]]);
  });

  it('keeps two tables in step when the second refuses a row', async () => {
    const database = await new DataSource(options()).initialize();
    const { store } = runExample(examplesOf('postgres', 'Two tables')[0], { database });
    const buffer = new QueueBuffer({
      partitions: 1,
      retry: { isolate: true },
      logger,
      processor: store,
    });
    buffer.pushAll(range(10).map((n) => ({ page: n === 3 ? '/too-long' : '/' })));
    await buffer.stop();
    await database.destroy();
    expect([await site.rows(COUNT), await site.rows('TABLE page_totals')]).toEqual([
      [[9]],
      [['/', 9]],
    ]);
  });

  it('counts once an event that a client sends twice', async () => {
    const database = await new DataSource(options()).initialize();
    const { store } = runExample(examplesOf('postgres', 'Two tables')[0], { database });
    const buffer = new QueueBuffer({
      partitions: 4,
      processingBatchSize: 600,
      logger,
      processor: store,
    });
    const ids = range(6000).flatMap((id) => (id < 138 ? [id, 5999 - id * 40, id] : [id]));
    buffer.pushAll(ids.map((id) => ({ id: `e${id}`, page: '/' })));
    await buffer.flush();
    await buffer.stop();
    await database.destroy();
    expect(await site.rows('TABLE page_totals')).toEqual([['/', 6000]]);
  });

  it('upserts by e-mail beside a deleted row, and keeps the id', async () => {
    await site.pool
      .query(`CREATE TABLE users (id text PRIMARY KEY, email text, name text, deleted_at date);
      CREATE UNIQUE INDEX ON users (email) WHERE deleted_at IS NULL;
      INSERT INTO users VALUES ('0', 'a', 'gone', now())`);
    const { saveUsers } = runExample(examplesOf('postgres', 'Writes')[0]);
    const users = postgresTable({ client: site.pool, table: 'users' });
    for (const id of ['1', '2']) await saveUsers(users, [{ id, email: 'a', name: id }], call());
    expect(await site.rows('SELECT id, name FROM users ORDER BY id')).toEqual([
      ['0', 'gone'],
      ['1', '2'],
    ]);
  });

  // Each gives the names that its recipe uses, and perhaps a `close`.
  const ORMS = {
    Drizzle: () => ({ db: drizzle(site.pool) }),
    Kysely() {
      const dialect = new PostgresDialect({ pool: site.pool });
      return { db: new Kysely({ dialect, plugins: [new CamelCasePlugin()] }), CompiledQuery };
    },
    async Prisma() {
      // Inside the checkout, so that the generated client finds its runtime.
      mkdirSync(join(ROOT, '.tmp'), { recursive: true });
      const folder = mkdtempSync(join(ROOT, '.tmp/prisma-'));
      const schema = `generator client {\n provider = "prisma-client"\n output = "client"\n moduleFormat = "cjs"\n}
        datasource db {\n provider = "postgresql"\n}`;
      writeFileSync(join(folder, 'schema.prisma'), schema);
      // Generating needs no schema engine, so none is downloaded. Nor is a new version looked for.
      const env = {
        ...process.env,
        PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
        CHECKPOINT_DISABLE: '1',
      };
      const cli = join(ROOT, 'node_modules/prisma/build/index.js');
      await promisify(execFile)(process.execPath, [cli, 'generate'], { cwd: folder, env });
      const { PrismaClient } = jest.requireActual(join(folder, 'client/client.ts'));
      const prisma = new PrismaClient({
        adapter: new PrismaPg({ connectionString: site.server.url }),
      });
      const close = () => prisma.$disconnect().then(() => rmSync(folder, { recursive: true }));
      return { prisma, close };
    },
    async MikroORM() {
      const discovery = { warnWhenNoEntities: false };
      const orm = await MikroORM.init({ clientUrl: site.server.url, entities: [], discovery });
      return { em: orm.em.fork(), close: () => orm.close() };
    },
  };

  describe.each(Object.keys(ORMS))('its client for %s', (name) => {
    const db = { client: undefined, rows: site.rows };
    let names;
    beforeAll(async () => {
      names = await ORMS[name]();
      const page = readFileSync(join(ROOT, 'docs/postgres.md'), 'utf8');
      const [, code] = new RegExp(`^\\| ${name}.*\\| \`(.*)\``, 'm').exec(page);
      db.client = new Function(...Object.keys(names), `return ${code}`)(...Object.values(names));
    }, 120_000);
    afterAll(() => names?.close?.());

    it('stores a batch once, and tells a bad row from a missing column', async () => {
      await site.rows('DROP TABLE IF EXISTS partitioned_buffer_batches');
      const table = await tableOf(db, 'user_id varchar(3) NOT NULL, n int');
      const { id } = call();
      for (const context of [call(id), call(id), partOf({ id })]) {
        await table.insert([{ userId: 'ann' }], context);
      }
      expect(await site.rows('SELECT user_id FROM t')).toEqual([['ann']]);
      expect(isDataError(await failure(table.insert([{ userId: 'long' }], call())))).toBe(true);
      const error = await failure(table.insert([{ n: 1 }], call()));
      expect(describeError(error)).toMatch('no row fills the column "user_id"');
    });

    it('takes no default, name, condition or value for a placeholder', async () => {
      const text = `it's ? \\? $1 \\`;
      const table = await tableOf(
        db,
        `k int, "why?" text DEFAULT '${text.replace("'", "''")}', tags jsonb DEFAULT '["a"]'`,
      );
      await site.rows(`CREATE UNIQUE INDEX ON t (k) WHERE tags ? 'a'`);
      await table.insert([{ k: 1 }, { k: 2, 'why?': 'x' }], call());
      await table.upsert([{ k: 2, 'why?': text }, { k: 3 }], call(), {
        key: 'k',
        where: `tags ? 'a'`,
      });
      expect(await site.rows('SELECT "why?" FROM t')).toEqual(Array(3).fill([text]));
    });

    it('ends a write on the server at an abort', async () => {
      const table = await tableOf(db, 'n int');
      await table.insert([{ n: 1 }], call());
      await inTransaction(site.pool, 'COMMIT', async (client) => {
        await client.query('LOCK t');
        const controller = new AbortController();
        const ended = failure(table.insert([{ n: 2 }], { ...call(), signal: controller.signal }));
        await eventually(async () => expect(await blocked(site)).toBe(1));
        controller.abort();
        await ended;
        await eventually(async () => expect(await blocked(site)).toBe(0));
      });
      await table.insert([{ n: 3 }], call());
      expect(await site.rows('TABLE t')).toEqual([[1], [3]]);
    });
  });
});
