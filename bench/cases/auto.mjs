// `auto` against simulated sinks. Their time is virtual, so a busy machine changes no figure.
import { assertOk, QueueBuffer, RetryAfterError } from 'nestjs-partitioned-buffer/core';
import { ManualClock } from 'nestjs-partitioned-buffer/testing';
import { seeded } from '../../test/simulator/world/seeded.js';
import { atLeast, atMost, within } from '../support/goals.mjs';
import { BATCH, recordAt, verify } from '../support/workload.mjs';
import { ours as queue } from './queue.mjs';

const SIZES = [100, 200, 500, 1000, 2000, 5000, 10_000];
const silent = { warn() {}, error() {} };
const usualMs = (size) => 5 + size / 200;

/** Writes `count` numbers at once, and drains them into a sink. */
async function simulate(count, options, { ms = usualMs, refuse }) {
  const clock = new ManualClock();
  const run = { clock, random: seeded(1).random, count, calls: 0, stored: 0, endedAt: 0 };
  async function processor(batch) {
    run.calls++;
    refuse?.(batch, run);
    await new Promise((resolve) => clock.setTimer(resolve, ms(batch.length, run)));
    run.stored += batch.length;
    run.endedAt = clock.now();
  }
  const { random } = seeded(2);
  const common = { capacity: count, heapLimit: false, logger: silent, clock, random, processor };
  const buffer = new QueueBuffer({ ...common, ...options });
  for (let n = 0; n < count; n++) buffer.push(n);
  const flushed = buffer.flush();
  while (buffer.stats().size + buffer.stats().inFlight > 0) await clock.advance(1000);
  await clock.until(flushed);
  await clock.until(buffer.stop({ timeoutMs: 0 }));
  return run;
}

const fixed = (size) => ({
  partitions: 4,
  partitioner: 'roundRobin',
  processingBatchSize: size,
  processingTimeoutMs: 600_000,
  retry: { attempts: Infinity },
});

/** The speed of `auto`, its search included, as a share of that of the best fixed size. */
const besideBest = (sink) => async (count) => {
  const speedOf = async (options, items) => {
    const { stored, endedAt } = await simulate(items, options, sink);
    verify('items stored', stored, items);
    return items / endedAt;
  };
  let best = 0;
  // A fixed size has nothing to learn, so 400 calls show its speed.
  for (const size of SIZES.filter((size) => size <= (sink.limit ?? size)))
    best = Math.max(best, await speedOf(fixed(size), Math.min(count, 400 * size)));
  return { percent: (100 * (await speedOf({ auto: true }, count))) / best };
};

const sizeLimit = (limit) => ({
  limit,
  refuse(batch) {
    if (batch.length > limit) throw new Error('No list knows this.');
  },
});

/** Takes five calls in each second. `answer` gets the time until the next. */
const rateLimit = (answer) => ({
  refuse(_, run) {
    const now = run.clock.now();
    const second = Math.floor(now / 1000);
    if (run.second !== second) Object.assign(run, { second, taken: 0 });
    if (++run.taken > 5) answer(1000 * (second + 1) - now);
  },
});

const isLate = ({ stored, count }) => stored > count / 2;
const curvedMs = (fixedMs, size) => fixedMs + size ** 2 / 10_000;

const SINKS = {
  '1 ms a call': { ms: (size) => 1 + size / 200 },
  '50 ms a call': { ms: (size) => 50 + size / 200 },
  '2 s a call': { ms: (size) => 2000 + size / 200 },
  'a cost for each item only': { ms: (size) => size / 10 },
  'a cost that grows with the square': { ms: (size) => curvedMs(25, size) },
  'a cliff past 2,000 items': { ms: (size) => (20 + size / 200) * (size > 2000 ? 10 : 1) },
  'a limit of 500 items': sizeLimit(500),
  'a limit of 5,000 items': sizeLimit(5000),
  'five calls a second, with Retry-After': rateLimit((ms) => {
    throw new RetryAfterError(ms);
  }),
  'five calls a second, with a bare 429': rateLimit(() =>
    assertOk(new Response(null, { status: 429 })),
  ),
  'noisy latency': { ms: (size, { random }) => (50 + size / 200) * 4 ** (2 * random() - 1) },
  'ten times slower from halfway': {
    ms: (size, run) => curvedMs(25, size) * (isLate(run) ? 10 : 1),
  },
  'ten times faster from halfway': {
    ms: (size, run) => curvedMs(25, size) * (isLate(run) ? 1 : 10),
  },
};

/** One item in a hundred fails any call that holds it, and so does this share of calls by chance. */
const withBadItems = (options, chance) => async (count) => {
  const { random } = seeded(3);
  const bad = new Set();
  while (bad.size < count / 100) bad.add(Math.floor(random() * count));
  const refuse = (batch, run) => {
    if (run.random() < chance || batch.some((n) => bad.has(n))) throw new Error('Refused.');
  };
  const { calls, stored } = await simulate(count, { auto: true, ...options }, { refuse });
  verify('items stored', stored, count - bad.size);
  return { calls: calls / bad.size };
};

const KEYED = { partitionKey: (n) => n % 1000 };
const byUser = { partitionKey: (record) => record.user };

export default [
  {
    id: 'auto-sinks',
    title: 'auto beside the best fixed batch size, with four calls, on simulated sinks',
    count: 2_000_000,
    once: true,
    contenders: Object.fromEntries(
      Object.entries(SINKS).map(([name, sink]) => [name, besideBest(sink)]),
    ),
    goals: Object.keys(SINKS).map((name) => atLeast(75, '%', name, 'percent')),
  },
  {
    id: 'auto-bad',
    title: 'auto with 1% bad items, and an error that no list knows',
    count: 20_000,
    once: true,
    contenders: {
      'no key': withBadItems({}, 0),
      '1,000 keys': withBadItems(KEYED, 0),
      'no key, and a tenth of calls fail': withBadItems({}, 0.1),
      '1,000 keys, and a tenth of calls fail': withBadItems(KEYED, 0.1),
    },
    goals: ['no key', '1,000 keys'].map((name) => atMost(16, ' calls', name, 'calls')),
  },
  {
    id: 'auto-push',
    title: 'Queue push with auto, and with fixed options',
    count: 1_000_000,
    contenders: {
      auto: queue({ auto: true }, recordAt),
      fixed: queue({ partitions: 4, partitioner: 'sticky', flushOn: { size: BATCH } }, recordAt),
      'auto, by user': queue({ auto: true, ...byUser }, recordAt),
      'fixed, by user': queue({ partitions: 4, flushOn: { size: BATCH }, ...byUser }, recordAt),
    },
    goals: [within(1.2, 'fixed', 'auto'), within(1.2, 'fixed, by user', 'auto, by user')],
  },
];
