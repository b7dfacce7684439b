// The paths that a write takes once an option, or an await, is added to a plain push.
import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { within } from '../support/goals.mjs';
import { BATCH, EventSink, produce, quiet, recordAt, timed, verify } from '../support/workload.mjs';
import { ONE_PARTITION, ours as queue } from './queue.mjs';

/** `open(take)` gives `write(record)`, whose promises are awaited 1,000 at once, and `close`. */
const awaiting = (open, hasResults) => async (count) => {
  const sink = new EventSink();
  const { write, close } = await open((records) => sink.take(records).then(() => records));
  let promises = [];
  let answered = 0;
  const figures = await timed(count, {
    write: (n) => promises.push(write(recordAt(n))),
    async pause(written) {
      const answers = await Promise.all(promises);
      promises = [];
      answered += answers.length;
      if (hasResults) verify('the last result', answers.at(-1).at, Math.min(written, count) - 1);
      await new Promise(setImmediate);
    },
    close,
  });
  sink.verify(count);
  verify('writes answered', answered, count);
  return figures;
};

const pushAsync = (until, options) =>
  awaiting((processor) => {
    const buffer = new QueueBuffer({ ...ONE_PARTITION, ...options, processor });
    return {
      write: (record) => buffer.pushAsync(record, until && { until }),
      close: () => buffer.stop(),
    };
  }, until === 'result');

const dataLoader = awaiting(async (take) => {
  const { default: DataLoader } = await import('dataloader');
  const loader = new DataLoader(take, { maxBatchSize: BATCH, cache: false });
  return { write: (record) => loader.load(record), close() {} };
}, true);

/** Writes to a full buffer whose sink is stuck, so that each write drops the oldest item. */
async function dropOldest(count) {
  const capacity = 10 * BATCH;
  let open;
  const gate = new Promise((resolve) => (open = resolve));
  let delivered = 0;
  const processor = (batch) => gate.then(() => (delivered += batch.length));
  const options = { ...ONE_PARTITION, capacity, overflow: 'dropOldest', logger: quiet };
  const buffer = new QueueBuffer({ ...options, processor });
  const write = (n) => buffer.push(recordAt(n));
  await produce(capacity, write);
  const figures = await timed(count, { write, close() {} });
  open();
  await buffer.stop();
  verify('items delivered', delivered, capacity);
  verify('items dropped', buffer.stats().dropped, count);
  return figures;
}

const push = (options) => queue({ ...ONE_PARTITION, ...options }, recordAt);

export default [
  {
    id: 'awaited',
    title: 'Queue pushAsync, 1,000 at once',
    count: 500_000,
    contenders: {
      accepted: pushAsync(undefined),
      processed: pushAsync('processed'),
      result: pushAsync('result'),
      DataLoader: dataLoader,
    },
    goals: [
      within(1, 'DataLoader', 'accepted'),
      within(1.5, 'DataLoader', 'processed'),
      within(1.5, 'DataLoader', 'result'),
    ],
  },
  {
    id: 'deadline',
    title: "Queue pushAsync until 'processed', with and without deadlineMs",
    count: 500_000,
    contenders: {
      'a deadline': pushAsync('processed', { deadlineMs: 10_000 }),
      'no deadline': pushAsync('processed'),
    },
    goals: [within(1.5, 'no deadline', 'a deadline')],
  },
  {
    id: 'options',
    title: 'Queue push with one more option',
    count: 1_000_000,
    contenders: {
      'a plain push': push({}),
      bytes: push({
        flushOn: { size: BATCH, bytes: 1_000_000 },
        sizeOf: ({ page }) => 80 + page.length,
      }),
      idleMs: push({ flushOn: { size: BATCH, idleMs: 100 } }),
      sticky: push({ partitions: 4, partitioner: 'sticky' }),
      hash: push({ partitions: 4 }),
      dropOldest,
    },
    goals: [
      within(2, 'a plain push', 'bytes'),
      within(2, 'a plain push', 'idleMs'),
      within(1.3, 'a plain push', 'sticky'),
      within(3, 'a plain push', 'dropOldest'),
    ],
  },
];
