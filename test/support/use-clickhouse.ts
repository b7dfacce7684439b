import { ClickHouseLogLevel, createClient } from '@clickhouse/client';
import { startClickhouse } from './clickhouse.js';

/** A ClickHouse for the enclosing suite. `server` and `client` are set before its first test. */
export function useClickhouse() {
  const clients = [];
  const site = {
    server: undefined,
    client: undefined,
    /** Another client, which is closed with the suite. */
    connect(options = {}) {
      const log = { level: ClickHouseLogLevel.OFF };
      const client = createClient({ url: site.server.url, log, ...options });
      clients.push(client);
      return client;
    },
    async run(...queries) {
      for (const query of queries) await site.client.command({ query });
    },
    /** Each value as ClickHouse prints it. */
    rows: async (query) =>
      (await site.client.query({ query, format: 'JSONCompactStringsEachRow' })).json(),
    count: async (table) => Number((await site.rows(`SELECT count() FROM ${table}`))[0][0]),
  };
  beforeAll(async () => {
    site.server = await startClickhouse();
    site.client = site.connect();
  }, 120_000);
  afterAll(async () => {
    await Promise.all(clients.map((client) => client.close()));
    await site.server?.stop();
  });
  return site;
}
