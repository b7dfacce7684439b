import pg from 'pg';
import postgres from 'postgres';
import postgres3 from 'postgres3';

function poolOn(url) {
  // A server that crashes drops the idle connections.
  return new pg.Pool({ connectionString: url }).on('error', () => undefined);
}

/** Each kind of client for a real server. It takes the URL, and gives `{ client, close }`. */
export const SERVER_CLIENTS = {
  'a pg pool'(url) {
    const pool = poolOn(url);
    return { client: pool, close: () => pool.end() };
  },
  'a function'(url) {
    const pool = poolOn(url);
    const client = async (sql, values) => (await pool.query(sql, values)).rows;
    return { client, close: () => pool.end() };
  },
  async 'a TypeORM DataSource'(url) {
    const { DataSource } = await import('typeorm');
    const source = await new DataSource({ type: 'postgres', url }).initialize();
    return { client: source, close: () => source.destroy() };
  },
};

const opener = (open) => (url) => {
  const sql = open(url, { onnotice() {} });
  return { client: sql, close: () => sql.end({ timeout: 0 }) };
};

export const POSTGRES_JS = {
  'postgres.js 3': opener(postgres3),
  'postgres.js 4': opener(postgres),
};
