import { maybe, scenariosOf, seldom, weighted } from '../draw.js';

const SINK = ['ok', 'late', 'down', 'down', 'rejects', 'hangs', 'losesReply', 'losesReply'];
SINK.push('tooLate', 'fatal', 'partial', 'sorts', 'edits', 'takesTwo', 'busy', 'partlyBusy');

const HOOKS = ['processor', 'deadLetter', 'breaker', 'processing:stop', 'processing:exception'];

const options = {
  type: ['queue', 'map', 'counter'],
  partitions: [1, 2, 3, 4],
  routing: maybe('key', 'key', 'constant'),
  partitioner: maybe('hash', 'roundRobin', 'random', 'sticky', 'sticky'),
  keys: [2, 4, 8],
  intervalMs: [50, 0, 10, 400, Infinity],
  batchSize: [undefined, undefined, 1, 1, 2, 3, 6],
  flushSize: maybe(1, 2, 4),
  capacity: [1000, 1000, 2, 6, 12],
  capacityBytes: seldom(30),
  overflow: ['reject', 'dropNewest', 'dropOldest'],
  attempts: [undefined, 1, 1, 2, 3],
  autoRedrive: [undefined, true, true, true, false],
  retryDelayMs: [2, 10],
  maxDelayMs: [20, 1500],
  isolate: maybe(true),
  awaitAborted: seldom(true),
  badItems: seldom('22001', '23503'),
  handler: seldom('takes', 'throws'),
  pool: seldom(1, 2),
  breaker: seldom(1, 3),
  cooldownMs: [70, 60_000],
  rateLimit: seldom(5, 60),
  merge: seldom(true),
  rememberVersions: maybe(2),
  spill: maybe(true),
  journal: [undefined, undefined, true],
  groups: maybe(2, 3, 4),
  maxGroups: seldom(1, 2),
  groupCapacity: seldom(2, 5),
  deadGroup: maybe('down', 'busy', 'hangs'),
  breakerAsOptions: maybe(true),
  concurrency: maybe(1, 1, 2, 4),
  fullBatches: maybe(true),
  ending: ['waits', 'waits', 'stops'],
};

function stepsOf(random, isNested = false) {
  const { int, pick } = random;
  const write = () => ({ key: int(8), ...pick({}, { isNewer: true }), ...bad() });
  const bad = () => (int(6) === 0 ? { isBad: true } : {});
  const route = () => pick({}, {}, {}, {}, {}, { partitionKey: int(4) });
  const patience = () => ({
    until: pick('accepted', 'accepted', 'processed', 'result'),
    ...pick({}, {}, { linger: true }),
    ...pick({}, {}, { timeoutMs: Infinity }),
  });
  const group = () => pick({}, { group: int(4) });
  const choices = [
    [24, () => ({ do: 'write', ...write(), ...route() })],
    [10, () => ({ do: 'writeAll', writes: Array.from({ length: 1 + int(5) }, write) })],
    [6, () => ({ do: 'writeAsync', ...write(), ...route(), ...patience() })],
    [1, () => ({ do: 'writeAll', writes: Array(8).fill({ key: int(8) }) })],
    [2, () => ({ do: 'rush' })],
    [6, () => ({ do: 'flush', ...group(), ...pick({}, { until: 'attempted' }) })],
    [1, () => ({ do: 'clear', ...group() })],
    [1.5, () => ({ do: 'pause' })],
    [4, () => ({ do: 'resume' })],
    [2, () => ({ do: 'latest', key: int(8) })],
    [1.5, () => ({ do: 'update', concurrency: pick(1, 1, 2, 3) })],
    [4, () => ({ do: 'redrive' })],
    [0.5, () => ({ do: 'clearDeadLetters' })],
    [3, () => ({ do: 'neighbour', ms: pick(1, 30, 300), fails: int(2) === 0 })],
    [0.5, () => ({ do: 'stop', timeoutMs: pick(0, 15, 150, 2000) })],
  ];
  if (!isNested) {
    choices.push(
      [26, () => ({ do: 'wait', ms: pick(0, 1, 3, 10, 25, 60, 60, 150, 500, 1200, 2500) })],
      [3, () => ({ do: 'turn', microtasks: int(8) })],
      [5, () => ({ do: 'sink', mode: pick('down', 'down', 'ok', 'late', undefined, undefined) })],
      [5, () => ({ do: 'react', on: pick(...HOOKS), step: stepsOf(random, true)() })],
      [1, () => ({ do: 'disk', mode: pick('ok', 'ok', 'slow', 'failing') })],
      [3, () => ({ do: 'restart', ...pick({}, { partitions: 1 + int(4) }) })],
    );
  }
  return () => weighted(random, choices);
}

export const scenarios = scenariosOf(options, SINK, (random) => stepsOf(random), 50);
