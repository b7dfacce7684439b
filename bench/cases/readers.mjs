import { DispenserBuffer, RingBuffer } from 'nestjs-partitioned-buffer/core';
import { setImmediate } from 'node:timers/promises';
import { within } from '../support/goals.mjs';
import { BATCH, eventAt, eventContender, verify } from '../support/workload.mjs';
import { floor } from './queue.mjs';

const ring = eventContender((take) => {
  const buffer = new RingBuffer({ capacity: 1024 });
  const reader = buffer.reader();
  return {
    write: (n) => buffer.write(eventAt(n)),
    pause: () => (take(reader.readBatch().events), setImmediate()),
    close: () => buffer.stop(),
  };
});

const dispenser = eventContender((take) => {
  const buffer = new DispenserBuffer({ batchSize: BATCH });
  buffer.subscribe(take).ask(Infinity);
  return { write: (n) => buffer.append([eventAt(n)]), close: () => buffer.stop() };
});

/** Every reader loops over every event, and the writer waits for the slowest. */
const blocking = (readers) => async (count) => {
  const buffer = new RingBuffer({ capacity: 64, overflow: 'block' });
  let read = 0;
  const start = performance.now();
  const loops = Array.from({ length: readers }, async () => {
    for await (const { missed } of buffer.reader()) read += 1 - missed;
  });
  for (let n = 0; n < count; n++) await buffer.writeAsync(n, { timeoutMs: Infinity });
  await Promise.all([buffer.stop(), ...loops]);
  verify('events read', read, count * readers);
  return { ns: ((performance.now() - start) * 1e6) / count };
};

export default [
  {
    id: 'readers',
    title: 'Ring write and read; Dispenser append and deliver',
    count: 2_000_000,
    contenders: { Ring: ring, Dispenser: dispenser, 'a bare array': floor(eventAt) },
    goals: [within(2, 'a bare array', 'Ring'), within(2, 'a bare array', 'Dispenser')],
  },
  {
    id: 'ring-readers',
    title: "A Ring under 'block', with ten times the readers",
    count: 200,
    contenders: { '300 readers': blocking(300), '3,000 readers': blocking(3000) },
    goals: [within(15, '300 readers', '3,000 readers')],
  },
];
