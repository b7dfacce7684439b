import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { postgresTable } from 'nestjs-partitioned-buffer/postgres';
import { readFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import os from 'node:os';
import { runInThisContext } from 'node:vm';
import { fasterThan } from '../support/goals.mjs';
import { slowLink } from '../support/slow-link.mjs';
import { quiet, recordAt, timed, verify } from '../support/workload.mjs';

const LATENCY_MS = 2;
/** The default of `pg` and of TypeORM. */
const POOL_SIZE = 10;
const TABLE = `
  DROP TABLE IF EXISTS page_views, partitioned_buffer_batches;
  CREATE TABLE page_views ("user" text, page text, status int, duration_ms int, at int)`;

/** Read from the page, so that the figure is always that of the example as it stands. */
function readmeOptions() {
  const readme = readFileSync(new URL('../../README.md', import.meta.url), 'utf8');
  const [, options] = /defineQueue<\w+>\((\{.*?\})\);$/ms.exec(readme) ?? [];
  if (options === undefined) throw new Error('README.md has no defineQueue example.');
  return runInThisContext(`(${options})`);
}

/** Makes a buffer as a machine of that size would, since `partitions` defaults to its cores. */
function bufferOn(cores, options) {
  os.availableParallelism = () => cores;
  syncBuiltinESMExports();
  const buffer = new QueueBuffer({ ...options, logger: quiet });
  verify('partitions', buffer.stats().partitions.length, options.partitions ?? (options.auto ? 4 : cores));
  return buffer;
}

let link;

/** A contender that stores page views in a distant PostgreSQL, through a buffer with `options()`. */
export const overNetwork = (options, cores) => async (count, url) => {
  const { default: pg } = await import('pg');
  link ??= await slowLink(url, LATENCY_MS);
  const pool = new pg.Pool({ connectionString: link, max: POOL_SIZE });
  await pool.query(TABLE);
  await Promise.all(Array.from({ length: POOL_SIZE }, () => pool.query('SELECT 1')));
  const table = postgresTable({ client: pool, table: 'page_views' });
  const buffer = bufferOn(cores, { ...options(), processor: table.insert });
  // The first write reads the catalogue and makes the id table, which a process does only once.
  await buffer.pushAsync(recordAt(count), { until: 'processed' });

  const write = (n) => buffer.push(recordAt(n));
  const figures = await timed(count, { write, close: () => buffer.flush() });
  await buffer.stop();
  const { rows } = await pool.query(
    'SELECT count(*)::int AS n, sum(at)::float8 AS sum FROM page_views',
  );
  await pool.end();
  verify('rows stored', rows[0].n, count + 1);
  verify('their checksum', rows[0].sum, (count * (count + 1)) / 2);
  return figures;
};

/** Full batches side by side, in no order. */
export const tuning = (partitions, size) => ({
  partitions,
  partitioner: 'sticky',
  flushOn: { size, fullBatches: true },
});

const BEST = 'the best tuning';
const nearBest = (name) => ({ ...fasterThan([BEST], 0.7, name), text: `${name}: 0.7× ${BEST}` });
const besideBest = (name) => ({ ...nearBest(name), isMet: undefined, text: name });

export default [
  {
    id: 'newcomer',
    title: `What a newcomer gets, into PostgreSQL with ${LATENCY_MS} ms of added latency`,
    server: 'postgres',
    count: 150_000,
    plan: { sets: 1, warmUps: 2, rounds: 7 },
    counts: { 'no options, 2 cores': 2000, 'no options, 64 cores': 5000 },
    contenders: {
      // Found by bench/sweep.mjs.
      [BEST]: overNetwork(() => tuning(10, 5000)),
      "the README's example, 2 cores": overNetwork(readmeOptions, 2),
      "the README's example, 64 cores": overNetwork(readmeOptions, 64),
      'no options, 2 cores': overNetwork(() => ({}), 2),
      'no options, 64 cores': overNetwork(() => ({}), 64),
    },
    goals: [
      nearBest("the README's example, 2 cores"),
      nearBest("the README's example, 64 cores"),
      besideBest('no options, 2 cores'),
      besideBest('no options, 64 cores'),
    ],
  },
];
