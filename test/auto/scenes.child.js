// Scenes that need a process of their own: a small heap, or a kill.
import { appendFileSync, readFileSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { NonRetryableError, QueueBuffer } from '../../dist/esm/core/index.js';
import { ManualClock } from '../../dist/esm/testing/index.js';

const report = (event, more) => console.log(JSON.stringify({ event, ...more }));
const logs = [];
const log = (line) => logs.push(line);
const common = { auto: true, logger: { warn: log, error: log } };

async function until(isMet) {
  while (!isMet()) await setTimeout(10);
}

const scenes = {
  /** The table has a required column that no row fills, until the parent mends it. */
  async column(url) {
    const { default: pg } = await import('pg');
    const pool = new pg.Pool({ connectionString: url });
    const insert = 'INSERT INTO wide (n) SELECT unnest($1::int[])';
    const buffer = new QueueBuffer({
      ...common,
      retry: { initialDelayMs: 1, maxDelayMs: 20 },
      processor: (batch) => pool.query(insert, [batch.map(({ n }) => n)]),
    });
    let failures = 0;
    buffer.on('processing:exception', () => failures++);
    for (let n = 0; n < 200_000; n++) buffer.push({ n });
    await until(() => failures >= 500);
    report('waiting', buffer.stats());
    await until(() => buffer.stats().processed === 200_000);
    await buffer.stop();
    await pool.end();
  },

  /** One row in a hundred is bad for a week, and each is a kilobyte. */
  async week(refusal, letters) {
    const clock = new ManualClock();
    const Refusal = refusal === 'the processor' ? NonRetryableError : TypeError;
    const buffer = new QueueBuffer({
      ...common,
      clock,
      processor(batch) {
        if (batch.some(({ text }) => text)) throw new Refusal('A bad row.');
      },
    });
    const steps = 7 * 24;
    for (let step = 0; step < steps; step++) {
      for (let n = 0; n < (100 * letters) / steps; n++)
        buffer.push(n % 100 === 0 ? { text: Buffer.alloc(1000, 'x').toString() } : { n });
      await clock.advance(3_600_000);
    }
    report('done', { ...buffer.stats(), logs: logs.filter((line) => line.includes('dropped')) });
    process.exit();
  },

  /** A sink in a file, which heeds `partOf`. Items 50 and 750 are bad, and 50 is mended in the end. */
  async journal(directory, file, phase) {
    const { levelJournal } = await import('../../dist/esm/journal/index.js');
    const calls = readFileSync(file, 'utf8').split('\n').filter(Boolean).map(JSON.parse);
    const ids = new Set(calls.map(({ id }) => id));
    let stored = calls.flatMap(({ batch }) => batch).length;
    let isBad = (n) => n === 50 || n === 750;
    const buffer = new QueueBuffer({
      ...common,
      partitions: 1,
      // The first bad item has a key of its own, so that nothing overtakes its letter.
      partitionKey: (n) => (n === 50 ? 'alone' : n % 7),
      retry: { initialDelayMs: 1, maxDelayMs: 20 },
      journal: levelJournal({ directory }),
      async processor(batch, { id, partOf = [] }) {
        await setTimeout(2);
        if ([id, ...partOf].some((each) => ids.has(each))) return;
        if (batch.some(isBad)) throw new TypeError('A bad row.');
        ids.add(id);
        appendFileSync(file, `${JSON.stringify({ id, batch })}\n`);
        stored += batch.length;
        // A part has committed in the search for the second, and the buffer never hears of it.
        if (phase === 'killed' && partOf.length > 1 && batch[0] > 500 && buffer.stats().parked > 0)
          process.kill(process.pid, 'SIGKILL');
      },
    });
    await buffer.ready();
    if (phase === 'killed') {
      const write = (from) =>
        Promise.all(
          Array.from({ length: 500 }, (_, n) => buffer.pushAsync(from + n, { until: 'durable' })),
        );
      await write(0);
      await until(() => buffer.stats().parked === 1);
      buffer.pause();
      await write(500);
      buffer.resume();
      return;
    }
    await until(() => stored >= 998 && buffer.stats().parked === 2);
    isBad = (n) => n === 750;
    await until(() => stored >= 999 && buffer.stats().parked === 1);
    report('done', { letters: (await buffer.deadLetters()).map(({ item }) => item) });
    await buffer.stop();
  },
};

const [scene, ...args] = process.argv.slice(2);
await scenes[scene](...args);
