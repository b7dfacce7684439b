import pg from 'pg';
import { describeWith } from './describe-with.js';
import { findPostgres, INSTALL_POSTGRES, startPostgres } from './postgres.js';

export const describeWithPostgres = describeWith('PostgreSQL', findPostgres(), INSTALL_POSTGRES);

/** A PostgreSQL for the enclosing suite. `server` and `pool` are set before its first test. */
export function usePostgres() {
  const pools = [];
  const site = {
    server: undefined,
    pool: undefined,
    /** Another pool, which is ended with the suite. */
    connect(options = {}) {
      const pool = new pg.Pool({ connectionString: site.server.url, ...options });
      // A server that crashes or stops drops the idle connections.
      pool.on('error', () => undefined);
      pools.push(pool);
      return pool;
    },
    rows: async (text, values = []) =>
      (await site.pool.query({ text, values, rowMode: 'array' })).rows,
  };
  beforeAll(async () => {
    site.server = await startPostgres();
    site.pool = site.connect();
  }, 120_000);
  afterAll(async () => {
    await Promise.all(pools.map((pool) => pool.end()));
    await site.server?.stop();
  });
  return site;
}
