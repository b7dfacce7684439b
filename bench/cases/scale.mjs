import { CounterBuffer, MapBuffer, QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { randomUUID } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import { atMost, within } from '../support/goals.mjs';
import {
  BATCH,
  burst,
  eventAt,
  heapBytes,
  KEY_COUNT,
  keys,
  produce,
  quiet,
  timed,
  verify,
} from '../support/workload.mjs';
import { BY_USER } from './queue.mjs';

// Made once, so that these cases measure the buffer and not the collection of its items.
const events = keys.map((_, n) => eventAt(n));
const manual = {
  ...BY_USER,
  flushOn: undefined,
  processingBatchSize: BATCH,
  processingIntervalMs: Infinity,
  capacity: 10_000_000,
};

function counting(Kind, options, gate) {
  const sink = { count: 0 };
  const processor = async (batch) => {
    if (gate) await gate;
    sink.count += batch.length;
  };
  return { sink, buffer: new Kind({ ...options, logger: quiet, processor }) };
}

/** Lets `count * share` items pile up, drains them, and goes round again. */
const backlog = (share, partitions) => async (count) => {
  const { buffer, sink } = counting(QueueBuffer, { ...manual, partitions });
  const figures = await timed(count, {
    write: (n) => buffer.push(events[n % KEY_COUNT]),
    pause: () => (buffer.size() >= count * share ? buffer.flush() : setImmediate()),
    close: () => buffer.stop(),
  });
  verify('items delivered', sink.count, count);
  return figures;
};

/** Writes to a full buffer whose sink is stuck, so that each write drops the oldest item. */
const dropping = (share, partitions) => async (count) => {
  let open;
  const gate = new Promise((resolve) => (open = resolve));
  const capacity = count * share;
  const options = {
    ...manual,
    partitions,
    capacity,
    overflow: 'dropOldest',
    processingBatchSize: 10,
  };
  const { buffer, sink } = counting(QueueBuffer, options, gate);
  const write = (n) => buffer.push(events[n % KEY_COUNT]);
  await produce(capacity, write);
  const figures = await timed(count, { write, close: () => {} });
  open();
  await buffer.stop();
  verify('items delivered', sink.count, capacity);
  verify('items dropped', buffer.stats().dropped, count);
  return figures;
};

const growth = (id, title, contender) => ({
  id,
  title,
  count: 2_000_000,
  contenders: {
    '100,000 in 8 partitions': contender(0.05, 8),
    '1,000,000 in 8': contender(0.5, 8),
    '1,000,000 in 1,024': contender(0.5, 1024),
  },
  goals: [
    within(1.5, '100,000 in 8 partitions', '1,000,000 in 8'),
    within(1.5, '1,000,000 in 8', '1,000,000 in 1,024'),
  ],
});

/** Many requests each write an item and await `flush()`, behind `count` that wait. */
const flushing = (flushes) => async (count) => {
  const { buffer, sink } = counting(QueueBuffer, manual);
  const waits = [];
  const figures = await timed(count, {
    write: (n) => buffer.push(events[n % KEY_COUNT]),
    close() {
      for (let n = 0; n < 1000; n++) {
        buffer.push(events[n % KEY_COUNT]);
        if (n >= 1000 - flushes) waits.push(buffer.flush());
      }
      return Promise.all(waits);
    },
  });
  verify('items delivered', sink.count, count + 1000);
  return figures;
};

async function bytesPerItem(count) {
  const { buffer, sink } = counting(QueueBuffer, manual);
  const before = heapBytes();
  await produce(count, (n) => buffer.push(events[n % KEY_COUNT]));
  const bytes = (heapBytes() - before) / count;
  await buffer.stop();
  verify('items delivered', sink.count, count);
  return { bytes };
}

/** How much the heap grows between the first tenth of a long run and its end. */
const heapGrowth = (Kind, options, write) => async (count) => {
  const { buffer, sink } = counting(Kind, options);
  const heapAfter = async (from, to) => {
    await produce(to - from, (n) => write(buffer, from + n));
    await buffer.flush();
    return heapBytes();
  };
  const early = await heapAfter(0, count / 10);
  const megabytes = ((await heapAfter(count / 10, count)) - early) / 1e6;
  verify('items delivered', sink.count, count);
  return { megabytes };
};

/** The longest time between two turns of the event loop while a backlog drains. */
const stall = (Kind, options, write) => async (count) => {
  const { buffer, sink } = counting(Kind, { ...manual, ...options });
  burst((n) => write(buffer, n), 0, count);
  heapBytes();
  let stallMs = 0;
  let last = performance.now();
  const stopped = buffer.stop();
  while (buffer.size() > 0 || sink.count < count) {
    await setImmediate();
    stallMs = Math.max(stallMs, performance.now() - last);
    last = performance.now();
  }
  await stopped;
  verify('items delivered', sink.count, count);
  return { stallMs };
};

const push = (buffer, n) => buffer.push(eventAt(n));
const stalls = {
  Queue: stall(QueueBuffer, {}, push),
  'Queue, batches of 10 in 1,024 partitions': stall(
    QueueBuffer,
    { partitions: 1024, processingBatchSize: 10 },
    push,
  ),
  'Map, long keys': stall(MapBuffer, { partitionKey: undefined }, (buffer, n) =>
    buffer.put(randomUUID(), n),
  ),
  Map: stall(MapBuffer, { partitionKey: undefined }, (buffer, n) => buffer.put(`key-${n}`, n)),
};

export default [
  growth('growth', 'Growth: items that pile up and drain', backlog),
  growth('growth-dropping', 'Growth: dropOldest on a full buffer', dropping),
  {
    id: 'flushes',
    title: 'Requests that each await flush(), behind a backlog',
    count: 100_000,
    contenders: { 'one flush': flushing(1), '1,000 flushes': flushing(1000) },
    goals: [within(2, 'one flush', '1,000 flushes')],
  },
  {
    id: 'memory',
    title: 'Memory beyond the item, with a million waiting',
    count: 1_000_000,
    contenders: { Queue: bytesPerItem },
    goals: [atMost(16, ' bytes an item', 'Queue', 'bytes')],
  },
  {
    id: 'memory-flat',
    title: 'Heap growth over 100 million writes',
    count: 100_000_000,
    once: true,
    contenders: {
      Queue: heapGrowth(QueueBuffer, BY_USER, push),
      'Counter, each key new': heapGrowth(
        CounterBuffer,
        { flushOn: { size: BATCH } },
        (buffer, n) => buffer.increment(n),
      ),
    },
    goals: ['Queue', 'Counter, each key new'].map((name) => atMost(1, ' MB', name, 'megabytes')),
  },
  {
    id: 'stall',
    title: 'Longest stall of the event loop while a million items drain',
    count: 1_000_000,
    contenders: stalls,
    goals: Object.keys(stalls).map((name) => atMost(20, ' ms', name, 'stallMs')),
  },
];
