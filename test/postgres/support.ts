import { randomUUID } from 'node:crypto';
import { postgresTable } from '../../lib/postgres/index.js';

/** The context of a new batch. */
export const call = (id = randomUUID()) => ({ id });

export const range = (count) => Array.from({ length: count }, (_, n) => n);

export const failure = (promise) =>
  promise.then(
    () => undefined,
    (error) => error,
  );

/** Makes the table `t` anew, and gives its writer. `db` has `client` and `rows`. */
export async function tableOf(db, columns, options = {}) {
  await db.rows('DROP TABLE IF EXISTS t');
  await db.rows(`CREATE TABLE t (${columns})`);
  return postgresTable({ client: db.client, table: 't', ...options });
}

/** The context of a new part of these batches, the whole one first. */
export const partOf = (...wholes) => ({ ...call(), partOf: wholes.map(({ id }) => id) });

/** Catches the process's warnings in each test of the enclosing suite. */
export function useWarnings() {
  let spy;
  beforeEach(() => void (spy = jest.spyOn(process, 'emitWarning').mockImplementation()));
  afterEach(() => spy.mockRestore());
  return () => spy.mock.calls.map(([message]) => message);
}

export async function inTransaction(pool, end, work) {
  const client = await pool.connect();
  await client.query('BEGIN');
  try {
    return await work(client);
  } finally {
    await client.query(end).finally(() => client.release());
  }
}

/** How many statements wait for a lock. */
export const blocked = async (site) =>
  (
    await site.rows(`SELECT count(*)::int FROM pg_stat_activity WHERE wait_event_type = 'Lock'`)
  )[0][0];
