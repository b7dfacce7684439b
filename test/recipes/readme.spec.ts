import { Test } from '@nestjs/testing';
import { BufferRegistry } from '../../lib/index.js';
import { logger, logs } from '../nest/support.js';
import { FakeClock } from '../support/fake-clock.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { examplesOf, runExample } from './doc-example.js';

describeWithPostgres("the README's example, with an INSERT for its console.log", () => {
  const site = usePostgres();
  const INSERT = `INSERT INTO views SELECT * FROM json_populate_recordset(NULL::views, $1)`;

  it('stores every good row once, through an outage of ten minutes and a bad row', async () => {
    await site.pool.query('CREATE TABLE views ("user" text, page varchar(20))');
    const clock = new FakeClock();
    let isDown = true;
    let calling = 0;
    const insert = async (batch) => {
      if (isDown) throw Object.assign(new Error('connect'), { code: 'ECONNREFUSED' });
      calling++;
      await site.pool.query(INSERT, [JSON.stringify(batch)]).finally(() => calling--);
    };
    const source = examplesOf('../README', 'nestjs-partitioned-buffer')[0]
      .replace(/console\.log\(.*/, 'await insert(batch);')
      .replace("name: 'views',", '$& clock,');
    const { AppModule, ViewsService } = runExample(source, { insert, clock });
    const app = await Test.createTestingModule({ imports: [AppModule] })
      .setLogger(logger)
      .compile();
    await app.init();
    const views = app.get(BufferRegistry).get('views');
    const track = (n, page = `/${n}`) => app.get(ViewsService).track({ user: `u${n % 7}`, page });

    for (let n = 0; n < 600; n++) {
      track(n);
      if (n === 300) track(n, 'x'.repeat(21));
      await clock.advance(1000);
    }
    expect(views.stats()).toMatchObject({ processed: 0, deadLettered: 0 });
    isDown = false;
    for (let n = 600; n < 1000; n++) track(n);
    const closed = app.close();
    // The clock stands still during a call to the server, so that none can time out.
    const turning = setInterval(() => void clock.advance(calling > 0 ? 0 : 10), 1);
    await closed.finally(() => clearInterval(turning));

    const counts = 'SELECT count(*)::int, count(DISTINCT page)::int FROM views';
    expect(await site.rows(counts)).toEqual([[1000, 1000]]);
    expect(await views.deadLetters()).toMatchObject([{ item: { page: 'x'.repeat(21) } }]);
    expect(logs.error.join('\n')).toMatch(/22001: a value is too long/);
  }, 120_000);
});
