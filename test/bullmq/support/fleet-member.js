// One instance of a fleet: it writes without pause, processes, and notes both in a shared diary.
import { appendFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { bullmqTransport } from 'nestjs-partitioned-buffer/bullmq';
import { QueueBuffer } from 'nestjs-partitioned-buffer/core';

const [connection, diary, by] = process.argv.slice(2);
const note = (event, details) =>
  appendFileSync(diary, `${JSON.stringify({ event, by, ...details })}\n`);

let signalMidBatch;
let isWriting = true;

const buffer = new QueueBuffer({
  name: 'views',
  partitions: 4,
  partitionKey: ([key]) => key,
  processingIntervalMs: 10,
  processingBatchSize: 20,
  logger: { warn() {}, error: console.error },
  transport: bullmqTransport({
    connection,
    worker: { lockDuration: 1000, stalledInterval: 200, maxStalledCount: Infinity },
  }),
  async processor(items, { id, signal }) {
    note('begun', { id, items });
    if (signalMidBatch) {
      const name = signalMidBatch;
      signalMidBatch = undefined;
      note(name, { id });
      process.kill(process.pid, name);
      await new Promise((resolve) => signal.addEventListener('abort', resolve));
      return note('aborted', { id });
    }
    await delay(2);
    note('stored', { id, items });
  },
});

async function write() {
  for (let n = 0; isWriting; n += 5) {
    const items = [];
    for (let key = 0; key < 8; key++) {
      for (let next = n; next < n + 5; next++) items.push([`${by}/${key}`, next]);
    }
    await Promise.all(items.map((item) => buffer.pushAsync(item, { until: 'durable' })));
    note('acknowledged', { items });
    await delay(40);
  }
}

await buffer.ready();
const written = write();

process.on('message', async (order) => {
  if (order.startsWith('SIG')) return void (signalMidBatch = order);
  isWriting = false;
  await written;
  if (order === 'rest') return note('resting');
  await buffer.stop();
  process.disconnect();
});
