import pg from 'pg';
import { describeWith } from '../support/describe-with.js';
import { IS_LONG } from '../support/long.js';
import { findPostgres, INSTALL_POSTGRES, startPostgres } from '../support/postgres.js';
import { appsOnNest, BUFFERED } from './support.js';

const HOOKS = ['onModuleDestroy', 'beforeApplicationShutdown', 'onApplicationShutdown'];

// The adapter alternates, so that each one meets every hook, scope and order.
const arrangements = HOOKS.flatMap((closesIn) =>
  [true, false].flatMap((isGlobal) =>
    [true, false].map((isFirst) => ({
      closesIn,
      isGlobal,
      isFirst,
      adapter: isGlobal === isFirst ? 'express' : 'fastify',
    })),
  ),
);

describe.each([11, 12])('on SIGTERM, Nest %i', (major) => {
  const start = appsOnNest(major);

  // In the short form, the two versions share the arrangements.
  it.each(arrangements.filter(({ isFirst }) => IS_LONG || isFirst === (major === 12)))(
    'stores all before $closesIn (global: $isGlobal, imported first: $isFirst, $adapter)',
    async (arrangement) => {
      const app = await start(arrangement);
      const answers = [app.post('slow/handler'), app.post('guarded/guard')];
      await app.child.waitFor('held', 2);
      expect(app.stored()).toEqual([]);
      await app.terminate();

      expect(await Promise.all(answers)).toEqual([201, 201]);
      expect(app.stored()).toEqual([...BUFFERED, 'guard', 'handler']);
      expect(app.child.events.at(-1).event).toBe('databaseClosed');
      expect(app.child.output).toBe('');
    },
  );

  it('drains an application context, and what its hooks write', async () => {
    const closesIn = 'beforeApplicationShutdown';
    const app = await start({ adapter: 'none', closesIn, writesInHook: 'onModuleDestroy' });
    await app.terminate();

    expect(app.stored()).toEqual([...BUFFERED, 'onModuleDestroy']);
  });

  it('delivers later writes to a database that closes in onApplicationShutdown', async () => {
    const writesInHook = 'beforeApplicationShutdown';
    const app = await start({ closesIn: 'onApplicationShutdown', writesInHook });
    await app.terminate();

    expect(app.stored()).toEqual([...BUFFERED, writesInHook].sort());
  });

  describeWith(
    'PostgreSQL',
    findPostgres(),
    INSTALL_POSTGRES,
  )('with TypeORM', () => {
    let postgres;
    beforeAll(async () => (postgres = await startPostgres()));
    afterAll(() => postgres?.stop());

    it('stores every row before the data source closes', async () => {
      const app = await start({ url: postgres.url }, 'typeorm-app.js');
      const answer = app.post('slow/late');
      await app.child.waitFor('held');
      await app.terminate();

      const client = new pg.Client(postgres.url);
      await client.connect();
      const { rows } = await client.query('select item from views').finally(() => client.end());
      expect([await answer, rows.length, app.child.output]).toEqual([201, 5001, '']);
      expect(rows).toContainEqual({ item: 'late' });
    });
  });
});
