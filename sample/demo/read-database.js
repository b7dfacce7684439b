import { PGlite } from '@electric-sql/pglite';

const VIEW = 'user_id AS "user", page, (extract(epoch FROM at) * 1000)::float8 AS at';

/** All that the sample stored in this PGlite directory. The sample must not be running. */
export async function readDatabase(directory) {
  const database = await PGlite.create(directory);
  const rows = async (sql) => (await database.query(sql)).rows;
  try {
    const batches = await rows(
      'SELECT table_name AS name, count(*)::int FROM partitioned_buffer_batches GROUP BY 1',
    );
    return {
      events: await rows(`SELECT ${VIEW} FROM events`),
      latest: await rows(`SELECT ${VIEW} FROM latest_pages`),
      totals: await rows('SELECT page, views::int FROM page_totals'),
      statements: Object.fromEntries(batches.map(({ name, count }) => [name, count])),
    };
  } finally {
    await database.close();
  }
}
