import { once } from 'node:events';
import { join } from 'node:path';
import { MessageChannel, Worker } from 'node:worker_threads';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { POSTGRES_JS, SERVER_CLIENTS } from './children/server-clients.js';
import { describeKeys } from './suites/keys.js';
import { describeParts } from './suites/parts.js';
import { describeRepeats } from './suites/repeats.js';
import { describeTables } from './suites/tables.js';
import { describeValues, TYPES } from './suites/values.js';

jest.setTimeout(120_000);

describeWithPostgres('postgresTable', () => {
  const site = usePostgres();

  const CLIENTS = {
    ...SERVER_CLIENTS,
    ...(process.env.POSTGRES_EVERY_CLIENT && POSTGRES_JS),
    async PGlite() {
      const worker = new Worker(join(__dirname, 'children/pglite.js'));
      async function query(...args) {
        const { port1, port2 } = new MessageChannel();
        worker.postMessage({ port: port2, args }, [port2]);
        const [{ result, error }] = await once(port1, 'message');
        port1.close();
        if (error) throw Object.assign(new Error(), error);
        return result;
      }
      const rows = async (sql) =>
        JSON.parse(JSON.stringify((await query(sql, [], { rowMode: 'array' })).rows));
      for (const type of TYPES) await rows(type);
      return { client: { query }, rows, close: () => worker.terminate() };
    },
  };

  beforeAll(async () => {
    // Nothing here is about durability, and there are thousands of commits.
    await site.rows('ALTER SYSTEM SET fsync = off');
    await site.rows(`ALTER SYSTEM SET timezone = 'UTC'`);
    await site.rows('SELECT pg_reload_conf()');
    for (const statement of [...TYPES, 'CREATE SCHEMA reference']) await site.rows(statement);
  });

  describe.each(Object.keys(CLIENTS))('through %s', (name) => {
    const db = { rows: site.rows };
    beforeAll(async () => void Object.assign(db, await CLIENTS[name](site.server.url)));
    afterAll(() => db.close?.());

    describeValues(db, () => site.pool);
    describeTables(db);
    describeKeys(db);
    describeRepeats(db);
    describeParts(db);
  });
});
