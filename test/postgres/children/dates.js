// Stores dates in the zone that it is started in, and prints the warnings.
import { randomUUID } from 'node:crypto';
import { postgresTable } from 'nestjs-partitioned-buffer/postgres';
import pg from 'pg';

const { url, timestamps, rows } = JSON.parse(process.argv[2]);
process.on('warning', ({ message }) => console.log(message));
const client = new pg.Pool({ connectionString: url });
const table = postgresTable({ client, table: 't', timestamps });
for (const [column, text] of rows) {
  const value = column === 'list' ? [new Date(text)] : new Date(text);
  await table.insert([{ [column]: value }], { id: randomUUID() });
}
await client.end();
