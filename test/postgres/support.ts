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
