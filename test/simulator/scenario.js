import { maybe, scenariosOf, seldom, weighted } from './draw.js';

const HOOKS = ['processor', 'handler', 'abort', 'settled', 'write', 'write', 'drop', 'deadLetter'];
HOOKS.push('breaker', ...['start', 'stop', 'exception', 'failed'].map((e) => `processing:${e}`));

const SINK = ['ok', 'late', 'throws', 'rejects', 'fatal', 'refused', 'partial', 'badIndex'];
SINK.push('hangs', 'tooLate', 'empties', 'busy', 'picky');

const options = {
  type: ['queue', 'map', 'counter'],
  partitions: [1, 2, 3, 4],
  routing: maybe('key', 'key', 'constant'),
  keys: [2, 4, 8],
  intervalMs: [50, 0, 10, 400, Infinity],
  batchSize: maybe(1, 2, 3, 6, Infinity),
  batchBytes: seldom(6, 15),
  timeoutMs: [100, 20],
  flushSize: maybe(1, 2, 4),
  flushBytes: seldom(5, 12),
  idleMs: seldom(5, 30),
  jitterSize: seldom(2),
  jitterMs: seldom(20),
  capacity: [1000, 1, 2, 4, 6, 12],
  capacityBytes: seldom(12, 30),
  maxWaiters: seldom(0, 2),
  overflow: ['reject', 'dropNewest', 'dropOldest'],
  attempts: [1, 2, 3, Infinity],
  retryDelayMs: [10, 2, 80],
  isolate: maybe(true),
  awaitAborted: seldom(true),
  handler: maybe(['ok'], ['throws'], ['hangs', 'ok'], ['late', 'throws', 'empties', 'hangs']),
  concurrency: seldom(1, 2),
  rateLimit: seldom(5, 60),
  breaker: seldom(1, 3),
  admission: seldom(4),
  merge: maybe(true),
  rememberVersions: maybe(1, 3),
  hearsWrites: seldom(true),
  journal: [undefined, undefined, true],
};

function stepsOf(random, isNested = false) {
  const { int, pick } = random;
  const write = () => ({
    key: int(8),
    bytes: pick(1, 1, 2, 3, 5, 8),
    ...pick({}, { version: int(6) }),
    ...pick({}, {}, {}, {}, {}, {}, { cancels: true }, { isBad: true }),
  });
  const route = () => pick({}, {}, {}, {}, { partitionKey: int(4) });
  const patience = () => ({ ...pick({}, { timeoutMs: pick(0, 7, 60) }), abortable: int(3) === 0 });
  const choices = [
    [24, () => ({ do: 'write', ...write(), ...route() })],
    [10, () => ({ do: 'writeAll', writes: Array.from({ length: int(7) }, write), ...route() })],
    [14, () => ({ do: 'writeAsync', ...write(), ...route(), ...patience(), until: until() })],
    [3, () => ({ do: 'delete', key: int(8) })],
    [1, () => ({ do: 'clear' })],
    [5, () => ({ do: 'flush', ...pick({}, { partition: int(4) }), ...patience() })],
    [2, () => ({ do: 'update', ...update() })],
    [4, () => ({ do: 'redrive' })],
    [1, () => ({ do: 'clearDeadLetters' })],
    [2, () => ({ do: 'abort' })],
    [1, () => ({ do: 'stop', timeoutMs: pick(0, 15, 150, 2000) })],
  ];
  const until = () => pick('accepted', 'processed', 'processed', 'durable');
  const update = () =>
    pick(
      { intervalMs: pick(0, 20, 300, Infinity) },
      { batchSize: pick(1, 4, Infinity) },
      { batchBytes: pick(4, 10, Infinity) },
      { timeoutMs: pick(10, 200) },
      { flushSize: pick(1, 3, Infinity) },
      { flushBytes: pick(6, Infinity), idleMs: pick(8, Infinity) },
    );
  if (!isNested) {
    choices.push(
      [22, () => ({ do: 'wait', ms: pick(0, 0, 1, 3, 5, 10, 25, 60, 150, 500) })],
      [4, () => ({ do: 'turn', microtasks: int(8) })],
      [9, () => ({ do: 'react', on: pick(...HOOKS), step: stepsOf(random, true)() })],
      [2, () => ({ do: 'disk', mode: pick('ok', 'ok', 'ok', 'slow', 'failing', 'stuck') })],
      [3, () => ({ do: 'restart', ...pick({}, { partitions: 1 + int(4) }, reshape()) })],
    );
  }
  const reshape = () => ({ partitions: 1 + int(4), capacity: pick(2, 5), batchSize: pick(1, 3) });
  return () => weighted(random, choices);
}

export const scenarios = scenariosOf(
  options,
  ['ok', 'late', ...SINK],
  (random) => stepsOf(random),
  70,
);
