// A primary that keeps three workers writing to one shared directory, and kills them in turn.
import cluster from 'node:cluster';
import { once } from 'node:events';
import { openSync, writeSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { QueueBuffer } from '../../../dist/esm/core/index.js';
import { levelJournal } from '../../../dist/esm/journal/index.js';
import { seeded } from '../support/seeded.js';

const WORKERS = 3;
const [directory, trace, kills] = process.argv.slice(2);

async function primary() {
  const below = seeded('cluster');
  const missing = new Set();
  const delivered = new Set();
  let onDelivery = () => {};
  cluster.on('message', (worker, { acknowledged = [], items = [] }) => {
    for (const item of acknowledged) if (!delivered.has(item)) missing.add(item);
    for (const item of items) (delivered.add(item), missing.delete(item));
    if (acknowledged.length > 0) worker.emit('acknowledged');
    onDelivery();
  });
  const kill = (worker) => (worker.process.kill('SIGKILL'), once(worker, 'exit'));
  const start = () => {
    const worker = cluster.fork();
    return once(worker, 'acknowledged').then(() => worker);
  };

  const workers = Array.from({ length: WORKERS }, start);
  for (let killed = 0; killed < Number(kills); killed++) {
    const worker = await workers.shift();
    await setTimeout(below(30));
    // The replacement may start before the death or after it.
    const early = below(2) === 0 && start();
    await setTimeout(below(200));
    await kill(worker);
    workers.push(early || start());
  }

  // The last death has no replacement, so those that run have to find what it left.
  const [last, ...survivors] = await Promise.all(workers);
  await kill(last);
  for (const worker of survivors) worker.send('rest');
  await new Promise((resolve) => (onDelivery = () => missing.size === 0 && resolve())());
  for (const worker of survivors) worker.send('stop');
  await Promise.all(survivors.map((worker) => once(worker, 'exit')));
}

async function worker() {
  const file = openSync(trace, 'a');
  const note = (line) => {
    // The line break comes first, so that a line cut short by the kill spoils no other.
    writeSync(file, `\n${JSON.stringify(line)}`);
    process.send(line);
  };
  const buffer = new QueueBuffer({
    journal: levelJournal({ directory, shared: true }),
    partitions: 2,
    capacity: 200,
    processingIntervalMs: 5,
    logger: { warn() {}, error: (logged) => note({ logged }) },
    async processor(items, { id }) {
      await setTimeout(10);
      note({ id, items, by: cluster.worker.id });
    },
  });
  let isWriting = true;
  process.on('message', async (order) => {
    isWriting = false;
    if (order !== 'stop') return;
    await buffer.stop({ timeoutMs: 600_000 });
    process.disconnect();
  });
  for (let n = 0; isWriting;) {
    const items = Array.from({ length: 20 }, () => `${cluster.worker.id}/${n++}`);
    const wait = { until: 'durable', timeoutMs: 600_000 };
    const results = await Promise.allSettled(items.map((item) => buffer.pushAsync(item, wait)));
    note({ acknowledged: items.filter((_, at) => results[at].status === 'fulfilled') });
  }
}

await (cluster.isPrimary ? primary() : worker());
if (cluster.isPrimary) process.disconnect();
