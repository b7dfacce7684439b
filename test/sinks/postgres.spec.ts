import { postgresTable } from '../../lib/postgres/index.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { keepsThePromises } from './promises.js';
import { startLink } from './support.js';

describeWithPostgres('postgresTable', () => {
  const site = usePostgres();
  let link;
  let client;
  beforeAll(async () => {
    link = await startLink(new URL(site.server.url).port);
    client = site.connect({
      connectionString: `postgres://postgres@127.0.0.1:${link.port}/postgres`,
    });
    await site.pool.query('CREATE ROLE writer LOGIN');
  });
  afterAll(() => link?.close());

  async function open() {
    await site.pool.query(`DROP TABLE IF EXISTS rows, partitioned_buffer_batches;
      CREATE TABLE rows (n int, tag text, "user" uuid); GRANT ALL ON rows TO writer`);
    return {
      write: postgresTable({ client, table: 'rows' }).insert,
      stored: async () => (await site.rows('SELECT n FROM rows ORDER BY n')).flat(),
      bad: (n) => ({ n, user: 'not a UUID' }),
      loseReply: () => link.loseReplies(/INSERT INTO "public"."rows"/),
      lostReplies: () => link.lost,
      async breakTable() {
        await site.pool.query('ALTER TABLE rows RENAME TO away');
        return () => site.pool.query('ALTER TABLE away RENAME TO rows');
      },
      async block() {
        const holder = await site.pool.connect();
        await holder.query('BEGIN; LOCK rows');
        return () => holder.query('COMMIT').finally(() => holder.release());
      },
      running: async () =>
        (await site.rows("SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'")).length,
      async misset() {
        const writer = site.connect({
          connectionString: site.server.url.replace('//postgres', '//writer'),
        });
        const grant = 'GRANT SELECT, INSERT, DELETE ON partitioned_buffer_batches TO writer';
        return {
          write: postgresTable({ client: writer, table: 'rows' }).insert,
          mend: (message) => site.pool.query(`${/CREATE TABLE.*;/.exec(message)[0]} ${grant}`),
        };
      },
    };
  }

  keepsThePromises(open, { namesBadRows: false });
});
