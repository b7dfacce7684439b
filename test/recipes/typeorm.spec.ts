import { Test } from '@nestjs/testing';
import { TypeOrmModule } from '@nestjs/typeorm';
import { randomUUID } from 'node:crypto';
import { BufferRegistry, PartitionedBufferModule } from '../../lib/index.js';
import { logger } from '../nest/support.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { examplesOf, runExample } from './doc-example.js';

describeWithPostgres('the TypeORM recipe', () => {
  const site = usePostgres();

  it('stores each row once, dead-letters a bad one alone, and drains at the close', async () => {
    const [source] = examplesOf('recipes', 'Bulk insert with TypeORM');
    const { PageView, Views, ViewsModule } = runExample(source);
    const letters = [];
    const app = await Test.createTestingModule({
      imports: [
        PartitionedBufferModule.forRoot({
          defaults: { onDeadLetter: (dead) => letters.push(...dead) },
        }),
        TypeOrmModule.forRoot({
          type: 'postgres',
          url: site.server.url,
          entities: [PageView],
          synchronize: true,
        }),
        ViewsModule,
      ],
    })
      .setLogger(logger)
      .compile();
    await app.init();
    const views = app.get(BufferRegistry).get(Views);
    const view = (n, page = `/${n}`) => ({ id: randomUUID(), visitor: `v${n % 50}`, page });
    const good = Array.from({ length: 5000 }, (_, n) => view(n));
    const bad = view(1, 'x'.repeat(201));

    views.pushAll(good);
    await views.flush();
    expect(views.stats().batches).toBeLessThanOrEqual(25);
    views.pushAll([...good.slice(0, 100), view(1), bad, view(1)]);
    await app.close();

    const { rows } = await site.pool.query('SELECT count(*)::int AS count FROM page_views');
    expect(rows).toEqual([{ count: 5002 }]);
    expect(letters).toMatchObject([
      { item: bad, reason: 'nonRetryable', error: { code: '22001' } },
    ]);
  }, 120_000);
});
