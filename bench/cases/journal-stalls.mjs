import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { atMost } from '../support/goals.mjs';
import { EventSink, heapBytes, produce, quiet, recordAt } from '../support/workload.mjs';
import { leaveBacklog } from './adapters.mjs';
import { BY_USER } from './queue.mjs';

/**
 * The longest time between two ticks of a 1 ms timer, with the collector's pauses and without.
 * To spin in its place would take the core that LevelDB needs.
 */
export async function longestStall(work) {
  const ticks = [performance.now()];
  const pauses = [];
  const observer = new PerformanceObserver((list) => pauses.push(...list.getEntries()));
  observer.observe({ type: 'gc' });
  const timer = setInterval(() => ticks.push(performance.now()), 1);
  await work();
  await setTimeout(2);
  clearInterval(timer);
  observer.disconnect();

  const figures = { stallMs: 0, ownMs: 0 };
  for (let i = 1; i < ticks.length; i++) {
    let gap = ticks[i] - ticks[i - 1];
    figures.stallMs = Math.max(figures.stallMs, gap);
    while (pauses[0]?.startTime < ticks[i]) gap -= pauses.shift().duration;
    figures.ownMs = Math.max(figures.ownMs, gap);
  }
  return figures;
}

/** Makes a contender of `run(count, options, sink)`, which gets the options of an empty journal. */
const withJournal = (run) => async (count) => {
  const { levelJournal } = await import('nestjs-partitioned-buffer/journal');
  const directory = mkdtempSync(join(tmpdir(), 'bench-'));
  const options = { ...BY_USER, journal: levelJournal({ directory }), logger: quiet };
  const sink = new EventSink();
  const figures = await run(count, options, sink);
  sink.verify(count);
  rmSync(directory, { recursive: true });
  return figures;
};

/** The writer never waits for the disk, so a slow commit makes the next one large. */
const write = withJournal(async (count, options, sink) => {
  const buffer = new QueueBuffer({ ...options, processor: sink.take });
  await buffer.ready();
  return longestStall(async () => {
    await produce(count, (n) => buffer.push(recordAt(n)));
    await buffer.stop();
  });
});

const replay = withJournal(async (count, options, sink) => {
  await leaveBacklog(options, count);
  // A new process has no garbage of the last one.
  heapBytes();
  return longestStall(async () => {
    const buffer = new QueueBuffer({ ...options, processor: sink.take });
    await buffer.flush();
    await buffer.stop();
  });
});

/** Six partitions of eight drain a backlog, so the others' records are moved to free the rest. */
const reclaim = withJournal(async (count, options, sink) => {
  const [most, rest] = [gate(), gate()];
  const processor = async (batch, { partition }) => {
    await (partition < 6 ? most : rest).opened;
    await sink.take(batch);
  };
  const buffer = new QueueBuffer({ ...options, processor });
  await produce(count - 1, (n) => buffer.push(recordAt(n)));
  await buffer.pushAsync(recordAt(count - 1), { until: 'durable' });
  heapBytes();
  return longestStall(async () => {
    most.open();
    // Time enough to move them all.
    await setTimeout(count / 400);
    rest.open();
    await buffer.stop();
  });
});

function gate() {
  let open;
  return { opened: new Promise((resolve) => (open = resolve)), open };
}

const contenders = { write, replay, reclaim };

export default [
  {
    id: 'journal-stall',
    title: 'Longest stall of the event loop with a journal of 400,000 records',
    count: 400_000,
    plan: { sets: 1, warmUps: 2, rounds: 5 },
    contenders,
    goals: Object.keys(contenders).map((name) => atMost(20, ' ms', name, 'stallMs')),
  },
];
