// An instance that stores and counts views. Its part is 'write', 'write and die' or 'recover'.
import { join } from 'node:path';
import { bullmqTransport } from 'nestjs-partitioned-buffer/bullmq';
import { CounterBuffer, QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { levelJournal } from 'nestjs-partitioned-buffer/journal';
import { postgresTable } from 'nestjs-partitioned-buffer/postgres';
import { SERVER_CLIENTS } from './server-clients.js';

const { url, through, directory, redis, part, from, count } = JSON.parse(process.argv[2]);
const report = (event) => console.log(JSON.stringify({ event }));
const { client, close } = await SERVER_CLIENTS[through](url);
const views = postgresTable({ client, table: 'views' });
const totals = postgresTable({ client, table: 'totals' });

let acknowledge;
const acknowledged = new Promise((resolve) => (acknowledge = resolve));
const committed = new Set();

/** A dying instance commits a batch of each buffer, and never lets the buffer know. */
function options(name, write) {
  return {
    name,
    partitions: 2,
    processingIntervalMs: 10,
    processingBatchSize: 7,
    journal: directory && levelJournal({ directory: join(directory, name) }),
    transport:
      redis &&
      bullmqTransport({
        connection: redis,
        worker: { lockDuration: 1000, stalledInterval: 200, maxStalledCount: Infinity },
      }),
    async processor(batch, context) {
      await write(batch, context);
      if (part !== 'write and die') return;
      await acknowledged;
      if (committed.add(name).size === 2) report('committed');
      await new Promise(() => {});
    },
  };
}

const queue = new QueueBuffer(options('views', views.insert));
const counter = new CounterBuffer(
  options('totals', (entries, context) => {
    const rows = entries.map(({ key, count }) => ({ page: key, views: count }));
    return totals.add(rows, context, { key: ['page'] });
  }),
);
await Promise.all([queue.ready(), counter.ready()]);

if (part !== 'recover') {
  const until = { until: 'durable' };
  const numbers = Array.from({ length: count }, (_, n) => from + n);
  await Promise.all(
    numbers.flatMap((n) => [
      queue.pushAsync({ n }, until),
      counter.incrementAsync(`/${n % 10}`, 1, until),
    ]),
  );
}
acknowledge();

process.stdin.resume().on('end', async () => {
  await Promise.all([queue.stop(), counter.stop()]);
  await close();
});
report('ready');
