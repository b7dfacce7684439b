// Runs the manual's consumer, and looks in the table for each message as it is acknowledged.
import { Redis } from 'ioredis';
import { createRequire } from 'node:module';
import { DataSource } from 'typeorm';

const { example, postgresUrl, redisUrl } = JSON.parse(process.argv[2]);
const say = (event, more) => console.log(JSON.stringify({ event, ...more }));
const manual = {};
new Function('require', 'exports', example)(createRequire(import.meta.url), manual);

const database = await new DataSource({ type: 'postgres', url: postgresUrl }).initialize();
const [reader, redis] = [new Redis(redisUrl), new Redis(redisUrl)];
const xack = redis.xack.bind(redis);
redis.xack = async (stream, group, ...ids) => {
  const absent =
    'SELECT n FROM unnest($1::int[]) n WHERE NOT EXISTS (SELECT FROM trips WHERE id = n)';
  const rows = await database.query(absent, [ids.map((id) => parseInt(id))]);
  say('ack', { count: ids.length, absent: rows.map(({ n }) => n) });
  return xack(stream, group, ...ids);
};

const abort = new AbortController();
process.once('SIGTERM', () => abort.abort());
say('ended', await manual.consume(database, reader, redis, abort.signal));
reader.disconnect();
redis.disconnect();
await database.destroy();
