import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { atMost, fasterThan, within } from '../support/goals.mjs';
import {
  BATCH,
  recordAt,
  eventContender,
  EventSink,
  heapBytes,
  quiet,
  timed,
  until,
  verify,
} from '../support/workload.mjs';
import { BY_USER, ONE_PARTITION } from './queue.mjs';

/** Holds the writer back while ten batches wait for a run. */
export async function keepUp(buffer) {
  await setImmediate();
  while (buffer.size() >= 10 * BATCH) await setTimeout(1);
}

const inScratch = (open) => async (count) => {
  const { levelJournal } = await import('nestjs-partitioned-buffer/journal');
  const directory = mkdtempSync(join(tmpdir(), 'bench-'));
  let opened;
  const figures = await eventContender(async (take) => {
    opened = await open(take, levelJournal({ directory }), directory);
    return opened;
  })(count);
  await opened.dispose();
  rmSync(directory, { recursive: true });
  return figures;
};

const journalled = inScratch(async (processor, journal) => {
  const buffer = new QueueBuffer({ ...ONE_PARTITION, journal, processor });
  await buffer.ready();
  return {
    write: (n) => buffer.push(recordAt(n)),
    pause: () => keepUp(buffer),
    close: () => buffer.flush(),
    dispose: () => buffer.stop(),
  };
});

const syncedWrites = inScratch(async (take, { codec }, directory) => {
  const { ClassicLevel } = await import('classic-level');
  const db = new ClassicLevel(directory, { valueEncoding: 'buffer' });
  await db.open();
  let events = [];
  let payloads = [];
  let written = Promise.resolve();
  return {
    write(n) {
      const event = recordAt(n);
      events.push(event);
      payloads.push(codec.encode(event));
    },
    // The next thousand are encoded while these are synced.
    async pause() {
      const [batch, value] = [events, Buffer.concat(payloads)];
      [events, payloads] = [[], []];
      await written;
      written = db.put(String(batch[0].at), value, { sync: true }).then(() => take(batch));
    },
    close: () => written,
    dispose: () => db.close(),
  };
});

/** Leaves `count` items in a journal, as a long outage does. */
export async function leaveBacklog(options, count) {
  const buffer = new QueueBuffer({
    ...options,
    capacity: count,
    retry: { attempts: Infinity },
    processor: () => Promise.reject(new Error('The sink is down.')),
  });
  for (let n = 0; n < count; n++) {
    if (n % 10_000 === 0) await buffer.pushAsync(recordAt(n), { until: 'durable' });
    else buffer.push(recordAt(n));
  }
  await buffer.stop({ timeoutMs: 1 });
}

async function memoryToOpen(count) {
  const { levelJournal } = await import('nestjs-partitioned-buffer/journal');
  const directory = mkdtempSync(join(tmpdir(), 'bench-'));
  const options = { ...BY_USER, journal: levelJournal({ directory }), logger: quiet };
  const before = heapBytes();
  await leaveBacklog(options, count);
  const sink = new EventSink();
  const buffer = new QueueBuffer({ ...options, processor: sink.take });
  await buffer.ready();
  const megabytes = (heapBytes() - before) / 1e6;
  await buffer.flush();
  await buffer.stop();
  verify('items delivered', sink.count, count);
  rmSync(directory, { recursive: true });
  return { megabytes };
}

async function transported(count, url) {
  const { bullmqTransport } = await import('nestjs-partitioned-buffer/bullmq');
  const sink = new EventSink();
  const buffer = new QueueBuffer({
    name: randomUUID(),
    partitions: 4,
    partitionKey: (event) => event.user,
    flushOn: { size: BATCH },
    transport: bullmqTransport({ connection: url }),
    processor: sink.take,
  });
  await buffer.ready();
  const figures = await timed(count, {
    write: (n) => buffer.push(recordAt(n)),
    pause: () => keepUp(buffer),
    close: () => buffer.flush().then(() => until(() => sink.count >= count)),
  });
  await buffer.stop();
  sink.verify(count);
  return figures;
}

async function jobPerItem(count, url) {
  const { Queue, Worker } = await import('bullmq');
  const { hostname: host, port } = new URL(url);
  const connection = { host, port: Number(port) };
  const sink = new EventSink();
  const queue = new Queue(randomUUID(), {
    connection,
    defaultJobOptions: { removeOnComplete: true },
  });
  const worker = new Worker(queue.name, (job) => sink.take([job.data]), {
    connection,
    concurrency: 100,
  });
  await Promise.all([queue.waitUntilReady(), worker.waitUntilReady()]);
  const jobs = [];
  const figures = await timed(count, {
    write: (n) => jobs.push({ name: 'event', data: recordAt(n) }),
    pause: () => queue.addBulk(jobs.splice(0)),
    close: () => until(() => sink.count >= count),
  });
  await Promise.all([worker.close(), queue.close()]);
  sink.verify(count);
  return figures;
}

export default [
  {
    id: 'journal',
    title: 'Queue with the journal',
    count: 200_000,
    contenders: { ours: journalled, 'the codec and synced writes': syncedWrites },
    goals: [within(1.5, 'the codec and synced writes')],
  },
  {
    id: 'journal-open',
    title: 'Memory to open a journal of five million pending items',
    count: 5_000_000,
    once: true,
    contenders: { Queue: memoryToOpen },
    goals: [atMost(200, ' MB', 'Queue', 'megabytes')],
  },
  {
    id: 'transport',
    title: 'Queue with the BullMQ transport',
    server: 'redis',
    count: 300_000,
    counts: { 'one BullMQ job an item': 10_000 },
    contenders: { ours: transported, 'one BullMQ job an item': jobPerItem },
    goals: [fasterThan(['one BullMQ job an item'], 25)],
  },
];
