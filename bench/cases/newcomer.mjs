import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { postgresTable } from 'nestjs-partitioned-buffer/postgres';
import { readFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import os from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { runInThisContext } from 'node:vm';
import { atMost, fasterThan } from '../support/goals.mjs';
import { slowLink } from '../support/slow-link.mjs';
import { summarise } from '../support/summary.mjs';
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
  verify(
    'partitions',
    buffer.stats().partitions.length,
    options.partitions ?? (options.auto ? 4 : cores),
  );
  return buffer;
}

const saturate = (buffer, count) =>
  timed(count, { write: (n) => buffer.push(recordAt(n)), close: () => buffer.flush() });

/** Writes 5,000 items a second, and times each from when it was due until it is stored. */
async function trickle(buffer, count, storedAt) {
  const start = performance.now();
  const dueAt = (n) => start + n / 5;
  for (let n = 0; n < count; await setTimeout(1)) {
    while (n < count && dueAt(n) <= performance.now()) buffer.push(recordAt(n++));
  }
  await buffer.flush();
  const waits = Array.from({ length: count }, (_, n) => storedAt[n] - dueAt(n));
  return { p50Ms: summarise(waits).median };
}

let link;

/** A contender that stores page views in a distant PostgreSQL, through a buffer with `options()`. */
export const overNetwork =
  (options, cores, load = saturate) =>
  async (count, url) => {
    const { default: pg } = await import('pg');
    link ??= await slowLink(url, LATENCY_MS);
    const pool = new pg.Pool({ connectionString: link, max: POOL_SIZE });
    await pool.query(TABLE);
    await Promise.all(Array.from({ length: POOL_SIZE }, () => pool.query('SELECT 1')));
    const table = postgresTable({ client: pool, table: 'page_views' });
    const storedAt = new Float64Array(count + 1);
    async function processor(batch, context) {
      await table.insert(batch, context);
      const now = performance.now();
      for (const { at } of batch) storedAt[at] = now;
    }
    const buffer = bufferOn(cores, { ...options(), processor });
    // The first write reads the catalogue and makes the id table, which a process does only once.
    await buffer.pushAsync(recordAt(count), { until: 'processed' });

    const figures = await load(buffer, count, storedAt);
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

const auto = () => ({ auto: true });
const FIXED = [2500, 5000, 10_000];
const sized = (size) => `batches of ${size}`;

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
  {
    id: 'auto-postgres',
    title: `auto beside fixed settings with four calls, into PostgreSQL ${LATENCY_MS} ms away`,
    server: 'postgres',
    count: 300_000,
    plan: { sets: 1, warmUps: 1, rounds: 5 },
    contenders: {
      ...Object.fromEntries(FIXED.map((size) => [sized(size), overNetwork(() => tuning(4, size))])),
      'auto, 2 cores': overNetwork(auto, 2),
      'auto, 64 cores': overNetwork(auto, 64),
    },
    goals: ['auto, 2 cores', 'auto, 64 cores'].map((name) => ({
      ...fasterThan(FIXED.map(sized), 0.8, name),
      text: `${name}: 0.8× the best fixed setting`,
    })),
  },
  {
    id: 'auto-wait',
    title: `An item's wait at 5,000 a second, into PostgreSQL ${LATENCY_MS} ms away`,
    server: 'postgres',
    count: 10_000,
    plan: { sets: 1, warmUps: 1, rounds: 3 },
    contenders: { auto: overNetwork(auto, 2, trickle) },
    goals: [atMost(50, ' ms', 'auto', 'p50Ms')],
  },
];
