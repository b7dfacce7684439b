import { Test } from '@nestjs/testing';
import { TypeOrmModule } from '@nestjs/typeorm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { CamelCasePlugin, CompiledQuery, Kysely, PostgresDialect } from 'kysely';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { DataSource } from 'typeorm';
import {
  BufferRegistry,
  isDataError,
  PartitionedBufferModule,
  QueueBuffer,
} from '../../lib/index.js';
import { postgresTable } from '../../lib/postgres/index.js';
import { logger } from '../nest/support.js';
import { examplesOf, runExample } from '../recipes/doc-example.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { call, failure, range } from './support.js';

jest.setTimeout(120_000);

describeWithPostgres('the PostgreSQL page', () => {
  const site = usePostgres();
  const options = () => ({ type: 'postgres', url: site.server.url });
  const COUNT = 'SELECT count(*)::int FROM page_views';

  beforeEach(() =>
    site.pool.query(`DROP TABLE IF EXISTS page_views, page_totals;
      CREATE TABLE page_views (user_id text, page varchar(20), at timestamptz);
      CREATE TABLE page_totals (page varchar(5) PRIMARY KEY, views int)`),
  );

  it('opens with an example that stores all but a bad row', async () => {
    const { Views, ViewWriter } = runExample(examplesOf('postgres', 'PostgreSQL')[0]);
    const app = await Test.createTestingModule({
      imports: [
        PartitionedBufferModule.forRoot({ buffers: [Views] }),
        TypeOrmModule.forRoot(options()),
      ],
      providers: [ViewWriter],
    })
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

  it.each([
    ['Drizzle', () => drizzle(site.pool)],
    [
      'Kysely',
      () =>
        new Kysely({
          dialect: new PostgresDialect({ pool: site.pool }),
          plugins: [new CamelCasePlugin()],
        }),
    ],
  ])('has a client for %s', async (name, open) => {
    const page = readFileSync(join(__dirname, '../../docs/postgres.md'), 'utf8');
    const [, code] = new RegExp(`^\\| ${name}.*\\| \`(.*)\``, 'm').exec(page);
    const client = new Function('db', 'CompiledQuery', `return ${code}`)(open(), CompiledQuery);
    const table = postgresTable({ client, table: 'page_views' });

    const { id } = call();
    for (const context of [call(id), call(id)]) await table.insert([{ userId: 'ann' }], context);
    expect(await site.rows('SELECT user_id FROM page_views')).toEqual([['ann']]);
    expect(isDataError(await failure(table.insert([{ page: 'x'.repeat(21) }], call())))).toBe(true);
  });
});
