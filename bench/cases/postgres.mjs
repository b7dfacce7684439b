import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { postgresTable } from 'nestjs-partitioned-buffer/postgres';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { fasterThan } from '../support/goals.mjs';
import { BATCH, eventAt, quiet, timed, verify } from '../support/workload.mjs';

const POOL_SIZE = 10;
const LOAD = fileURLToPath(new URL('../support/http-load.mjs', import.meta.url));

/** Gives `run` the two kinds of insert into an empty table, and checks the rows afterwards. */
const withTable = (run) => async (count, url) => {
  const { default: pg } = await import('pg');
  const pool = new pg.Pool({ connectionString: url, max: POOL_SIZE });
  await pool.query('DROP TABLE IF EXISTS views; CREATE TABLE views (usr text, page text, at int)');
  await Promise.all(Array.from({ length: POOL_SIZE }, () => pool.query('SELECT 1')));
  const insertOne = ({ user, page, at }) =>
    pool.query({
      name: 'one',
      text: 'INSERT INTO views VALUES ($1, $2, $3)',
      values: [user, page, at],
    });
  const insertMany = (events) =>
    pool.query({
      name: 'many',
      text: 'INSERT INTO views SELECT * FROM unnest($1::text[], $2::text[], $3::int[])',
      values: ['user', 'page', 'at'].map((column) => events.map((event) => event[column])),
    });

  const figures = await run(count, { insertOne, insertMany, pool, url });
  const { rows } = await pool.query(
    'SELECT count(*)::int AS n, count(DISTINCT at)::int AS unique FROM views',
  );
  await pool.end();
  verify('rows stored', rows[0].n, count);
  verify('distinct rows', rows[0].unique, count);
  return figures;
};

/** Runs `work` for each step up to `count`, on every connection of the pool at once. */
async function onWholePool(count, step, work) {
  let next = 0;
  const start = performance.now();
  const worker = async () => {
    while (next < count) await work((next += step) - step);
  };
  await Promise.all(Array.from({ length: POOL_SIZE }, worker));
  return { ns: ((performance.now() - start) * 1e6) / count };
}

function throughBuffer(count, processor) {
  const buffer = new QueueBuffer({
    partitions: 4,
    partitionKey: (event) => event.user,
    flushOn: { size: BATCH },
    processor,
  });
  return timed(count, { write: (n) => buffer.push(eventAt(n)), close: () => buffer.stop() });
}

const buffered = withTable((count, { insertMany }) => throughBuffer(count, insertMany));

const withPostgresTable = withTable((count, { pool }) => {
  const views = postgresTable({ client: pool, table: 'views', columns: { user: 'usr' } });
  return throughBuffer(count, views.insert);
});

const withTypeorm = withTable(async (count, { url }) => {
  const { DataSource, EntitySchema } = await import('typeorm');
  const columns = {
    user: { type: 'text', name: 'usr' },
    page: { type: 'text' },
    at: { type: 'int', primary: true },
  };
  const entities = [new EntitySchema({ name: 'views', columns })];
  const source = await new DataSource({ type: 'postgres', url, entities }).initialize();
  await Promise.all(Array.from({ length: POOL_SIZE }, () => source.query('SELECT 1')));
  const figures = await throughBuffer(count, (batch) =>
    source.createQueryBuilder().insert().into('views').values(batch).updateEntity(false).execute(),
  );
  await source.destroy();
  return figures;
});

const byHand = withTable((count, { insertMany }) =>
  onWholePool(count, BATCH, (from) =>
    insertMany(Array.from({ length: BATCH }, (_, i) => eventAt(from + i))),
  ),
);

const oneByOne = withTable((count, { insertOne }) =>
  onWholePool(count, 1, (n) => insertOne(eventAt(n))),
);

/** Serves requests that are answered once `store` has resolved, under load from another process. */
async function serve(count, store) {
  const server = createServer(async (request, response) => {
    await store(await json(request));
    response.writeHead(204).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { stdout } = await promisify(execFile)(process.execPath, [
    LOAD,
    server.address().port,
    count,
  ]);
  server.close();
  return JSON.parse(stdout);
}

const awaited = withTable((count, { insertMany }) => {
  const buffer = new QueueBuffer({
    partitions: 1,
    processingBatchSize: BATCH,
    processor: insertMany,
  });
  return serve(count, (event) => buffer.pushAsync(event, { until: 'processed' }));
});

/** 200 writers await their rows. With `hasBad`, a bad row comes before each hundredth. */
const withBadRows = (hasBad, isValidated) =>
  withTable(async (count, { insertMany }) => {
    const { z } = await import('zod');
    const buffer = new QueueBuffer({
      partitions: 1,
      processingBatchSize: BATCH,
      processor: insertMany,
      retry: { isolate: true },
      onDeadLetter() {},
      logger: quiet,
      validate: isValidated
        ? z.object({ user: z.string(), page: z.string(), at: z.int() })
        : undefined,
    });
    const write = (event) => buffer.pushAsync(event, { until: 'processed' });
    let next = 0;
    let refused = 0;
    const writer = async () => {
      for (let n = next++; n < count; n = next++) {
        if (hasBad && n % 100 === 0) await write({ ...eventAt(n), at: 'x' }).catch(() => refused++);
        await write(eventAt(n));
      }
    };
    const start = performance.now();
    await Promise.all(Array.from({ length: 200 }, writer));
    const ns = ((performance.now() - start) * 1e6) / count;
    verify('rows refused', refused, hasBad ? Math.ceil(count / 100) : 0);
    return { ns };
  });

export default [
  {
    id: 'postgres',
    title: 'Inserts into PostgreSQL, on a pool of 10',
    server: 'postgres',
    count: 400_000,
    counts: { 'one INSERT an item': 10_000 },
    contenders: { ours: buffered, 'batching by hand': byHand, 'one INSERT an item': oneByOne },
    goals: [fasterThan(['one INSERT an item'], 40)],
  },
  {
    id: 'table',
    title: 'One buffer into PostgreSQL, with postgresTable and with other processors',
    server: 'postgres',
    count: 200_000,
    counts: { "TypeORM's bulk insert": 50_000 },
    contenders: {
      ours: withPostgresTable,
      'unnest with no id table': buffered,
      "TypeORM's bulk insert": withTypeorm,
    },
    goals: [fasterThan(["TypeORM's bulk insert"], 3), fasterThan(['unnest with no id table'], 0.9)],
  },
  {
    id: 'validate',
    title: 'Awaited writes into PostgreSQL, of which 1% are bad',
    server: 'postgres',
    count: 10_000,
    counts: { 'isolate alone': 1000 },
    contenders: {
      validate: withBadRows(true, true),
      'no bad row': withBadRows(false, true),
      'no bad row and no validate': withBadRows(false, false),
      'isolate alone': withBadRows(true, false),
    },
    goals: [
      fasterThan(['no bad row'], 0.9, 'validate'),
      fasterThan(['no bad row and no validate'], 0.9, 'validate'),
    ],
  },
  {
    id: 'http',
    title: "HTTP requests that await until: 'processed', 200 connections",
    server: 'postgres',
    count: 10_000,
    contenders: {
      ours: awaited,
      'one INSERT a request': withTable((count, { insertOne }) => serve(count, insertOne)),
    },
    goals: [fasterThan(['one INSERT a request'], 1)],
  },
];
