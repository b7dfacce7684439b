// The released build stores batches in PostgreSQL. Today's is sent them again, and must know each.
import assert from 'node:assert/strict';
import { postgresTable } from 'nestjs-partitioned-buffer/postgres';
import pg from 'pg';

const [role, connectionString] = process.argv.slice(2);
const client = new pg.Pool({ connectionString });

async function store(id) {
  const views = postgresTable({ client, table: 'views' });
  const totals = postgresTable({ client, table: { schema: 'Stats', name: 'Page totals' } });
  await views.insert([{ page: id }], { id });
  await views.insert([{ page: `${id} again` }], { id }, { step: 'again' });
  await totals.add([{ page: '/', count: 2 }], { id }, { key: 'page' });
}

async function assertStored(pages, count) {
  const rows = async (text) => (await client.query({ text, rowMode: 'array' })).rows.flat();
  assert.deepEqual(await rows('SELECT page FROM views ORDER BY page'), pages);
  assert.deepEqual(await rows('SELECT count FROM "Stats"."Page totals"'), [count]);
}

if (role === 'write') {
  await client.query(`CREATE TABLE views (page text); CREATE SCHEMA "Stats";
    CREATE TABLE "Stats"."Page totals" (page text PRIMARY KEY, count int)`);
}
await store('a');
await assertStored(['a', 'a again'], 2);
if (role === 'read') {
  await store('b');
  await store('b');
  await assertStored(['a', 'a again', 'b', 'b again'], 4);
}
await client.end();
