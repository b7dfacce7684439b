import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { atMost, within } from '../support/goals.mjs';
import { summarise } from '../support/summary.mjs';
import { EventSink, heapBytes, produce, quiet, recordAt, timed } from '../support/workload.mjs';
import { keepUp } from './adapters.mjs';
import { longestStall } from './journal-stalls.mjs';
import { BY_USER } from './queue.mjs';

const IN_MEMORY = 40_000;

/** Makes a contender of `run(buffer, count, open)`. The sink hangs until `open` is called. */
const withQueue = (spill, capacity, run) => async (count) => {
  const { levelJournal } = await import('nestjs-partitioned-buffer/journal');
  const directory = mkdtempSync(join(tmpdir(), 'bench-'));
  const sink = new EventSink();
  let open;
  let gate = new Promise((resolve) => (open = () => resolve((gate = undefined))));
  const buffer = new QueueBuffer({
    ...BY_USER,
    capacity,
    logger: quiet,
    processingTimeoutMs: 3_600_000,
    journal: levelJournal({ directory, spill }),
    processor: (batch) => gate?.then(() => sink.take(batch)) ?? sink.take(batch),
  });
  await buffer.ready();
  const figures = await run(buffer, count, open);
  await buffer.stop();
  sink.verify(count);
  rmSync(directory, { recursive: true });
  return figures;
};

function healthy(buffer, count, open) {
  open();
  const write = (n) => buffer.push(recordAt(n));
  return timed(count, { write, pause: () => keepUp(buffer), close: () => buffer.flush() });
}

/** The last write of each burst waits for the disk. */
function fill(buffer, count) {
  let synced;
  const write = (n) => {
    if (n % 1000 === 999) synced = buffer.pushAsync(recordAt(n), { until: 'durable' });
    else buffer.push(recordAt(n));
  };
  return produce(count, write, () => synced);
}

async function drain(buffer, count, open) {
  await fill(buffer, count);
  heapBytes();
  const megabytes = process.memoryUsage().heapUsed / 1e6;
  const start = performance.now();
  open();
  await buffer.flush();
  return { ns: ((performance.now() - start) * 1e6) / count, megabytes };
}

function stalls(buffer, count, open) {
  return longestStall(async () => {
    await fill(buffer, count);
    open();
    await buffer.flush();
  });
}

const spilled = withQueue(true, IN_MEMORY, drain);

export default [
  {
    id: 'spill-healthy',
    title: 'A healthy Queue with spill',
    count: 200_000,
    contenders: {
      ours: withQueue(true, undefined, healthy),
      'no spill': withQueue(false, undefined, healthy),
    },
    goals: [within(1.05, 'no spill')],
  },
  {
    id: 'spill-drain',
    title: 'Draining a spilled backlog into a sink that costs nothing',
    count: 300_000,
    plan: { sets: 1, warmUps: 1, rounds: 3 },
    contenders: { ours: spilled, 'one in memory': withQueue(false, undefined, drain) },
    goals: [within(2, 'one in memory')],
  },
  {
    id: 'spill-scale',
    title: 'A spilled backlog of two million items, beside a tenth of it',
    count: 2_000_000,
    counts: { 'a tenth': 200_000 },
    once: true,
    contenders: { ours: spilled, 'a tenth': spilled },
    goals: [
      within(1.5, 'a tenth'),
      {
        text: 'at most 1.1× the heap of a tenth',
        figure: ({ ours, 'a tenth': tenth }) =>
          summarise([ours.megabytes.median / tenth.megabytes.median]),
        unit: '× the heap',
        isMet: (figure) => figure <= 1.1,
      },
    ],
  },
  {
    id: 'spill-stall',
    title: 'Longest stall of the event loop while 400,000 records are spilled and read back',
    count: 400_000,
    plan: { sets: 1, warmUps: 1, rounds: 3 },
    contenders: { spill: withQueue(true, IN_MEMORY, stalls) },
    goals: [atMost(20, ' ms', 'spill', 'stallMs')],
  },
];
