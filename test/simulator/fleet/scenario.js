import { maybe, seldom, weighted } from '../draw.js';

/** What is drawn under any rules. */
export const options = {
  type: ['queue', 'queue', 'map', 'counter'],
  routing: maybe('key', 'key', 'key', 'constant'),
  partitioner: maybe('hash', 'roundRobin', 'random', 'sticky'),
  keys: [1, 2, 4, 8],
  groups: [undefined, undefined, undefined, undefined, 2, 3],
  merge: maybe(true),
  journal: [undefined, undefined, true],
  spill: [false, undefined],
  concurrency: seldom(1, 2),
  handler: seldom('takes', 'picky', 'picky', 'throws'),
  namesBadItems: seldom(true),
  callMs: [undefined, 2, 5],
  instances: [1, 2, 2, 3],
  hasProducer: seldom(true),
  latencyMs: [0, 0, 1, 3],
  longLeases: maybe(true),
};

/** Bends drawn options so that no two contradict each other. */
export function reconcile(drawn) {
  const routes = drawn.groups && { routing: undefined, partitioner: undefined };
  return { ...drawn, ...routes, merge: drawn.type === 'map' ? drawn.merge : undefined };
}

/** Draws the steps that any rules meet, and `more` as `[weight, draw]` pairs. */
export function stepsOf(chance, { transport }, more) {
  const { int, pick } = chance;
  const write = () => (int(7) === 0 ? { key: int(8), isBad: true } : { key: int(8) });
  const route = () => (int(8) === 0 ? { partitionKey: int(3) } : {});
  const on = (step) => (transport ? { ...step, on: int(3) } : step);
  const blows = transport ? ['loseLeases', 'loseLeases', 'crash'] : ['crash', 'flush'];
  const choices = [
    [20, () => on({ do: 'write', ...write(), ...route() })],
    [12, () => on({ do: 'writeAll', writes: Array.from({ length: 2 + int(6) }, write) })],
    [4, () => on({ do: 'write', ...write(), until: pick('durable', 'processed') })],
    [3, () => on({ do: 'flush' })],
    [1.5, () => on({ do: 'redrive' })],
    [0.7, () => on({ do: 'pause' })],
    [2, () => on({ do: 'resume' })],
    [2, () => on({ do: 'crash' })],
    [1, () => on({ do: 'restart', timeoutMs: pick(0, 15, 150, 2000) })],
    [1, () => on({ do: 'disk', mode: pick('ok', 'ok', 'slow', 'failing') })],
    [24, () => ({ do: 'wait', ms: pick(0, 1, 3, 5, 10, 25, 60, 60, 150, 500, 1200, 2500) })],
    [4, () => ({ do: 'turn', microtasks: int(8) })],
    [4, () => ({ do: 'ambush', microtasks: int(12), step: { do: pick(...blows) } })],
    ...more,
  ];
  if (transport) {
    choices.push(
      [4, () => on({ do: 'link', mode: pick('ok', 'ok', 'down', 'losesReplies') })],
      [5, () => on({ do: 'loseLeases' })],
    );
  }
  return () => weighted(chance, choices);
}
