import { clickhouseTable } from '../../lib/clickhouse/index.js';
import { useClickhouse } from '../support/use-clickhouse.js';
import { keepsThePromises } from './promises.js';
import { startLink } from './support.js';

describe('clickhouseTable', () => {
  const site = useClickhouse();
  let link;
  beforeAll(async () => {
    link = await startLink(new URL(site.server.url).port);
  });
  afterAll(() => link?.close());

  async function open() {
    await site.run(
      'DROP TABLE IF EXISTS rows',
      `CREATE TABLE rows (n UInt32, tag String, user UUID) ENGINE MergeTree ORDER BY n
        SETTINGS non_replicated_deduplication_window = 1000`,
    );
    const client = site.connect({ url: `http://127.0.0.1:${link.port}` });
    const { insert } = clickhouseTable({ client, table: 'rows' });
    return {
      write: insert,
      stored: async () => (await site.rows('SELECT n FROM rows ORDER BY n')).flat().map(Number),
      bad: (n) => ({ n, user: 'not a UUID' }),
      loseReply: () => link.loseReplies(/INSERT\+INTO/),
      lostReplies: () => link.lost,
      async breakTable() {
        await site.run('RENAME TABLE rows TO away');
        return () => site.run('RENAME TABLE away TO rows');
      },
      async block() {
        await site.run('ALTER TABLE rows ADD CONSTRAINT slow CHECK sleep(3) + n > 0');
        return () => site.run('ALTER TABLE rows DROP CONSTRAINT slow');
      },
      running: () => site.count("system.processes WHERE query LIKE 'INSERT%'"),
      async misset() {
        await site.run('ALTER TABLE rows RESET SETTING non_replicated_deduplication_window');
        return { write: insert, mend: (message) => site.run(/ALTER .*? = \d+/.exec(message)[0]) };
      },
    };
  }

  keepsThePromises(open, { namesBadRows: true });
});
