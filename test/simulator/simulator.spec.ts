import { join } from 'node:path';
import * as core from '../../lib/core/index.js';
import * as port from '../../lib/core/model/ports/transport.js';
import * as flow from '../../lib/flow/index.js';
import { Child } from '../support/child.js';
import { simulate } from './simulate.js';

const library = { ...flow, ...core, ...port };
const SCRIPT = join(__dirname, '../../scripts/simulate.mjs');
const TIMEOUT_MS = 300_000;

/** If a change to the scenarios stops reaching one of these, the simulator has gone blind to it. */
const MODEL_STATES = [
  ...[
    'size',
    'bytes',
    'idle',
    'interval',
    'capacity',
    'awaited',
    'flush',
    'redrive',
    'replay',
    'stop',
  ].map((name) => `trigger ${name}`),
  ...['processed', 'merged', 'removed', 'dropped', 'deadLettered'].map(
    (fate) => `awaited item ${fate}`,
  ),
  ...['FULL', 'CLOSED', 'ITEM_TOO_LARGE', 'RATE_LIMITED', 'CALLBACK_FAILED'].map(
    (code) => `write refused with BUFFER_${code}`,
  ),
  ...['FULL', 'CLOSED', 'TIMEOUT', 'ABORTED'].map((code) => `waiter refused with BUFFER_${code}`),
  ...['exhausted', 'nonRetryable', 'shutdown'].flatMap((reason) => [
    `${reason} letters handled`,
    `${reason} letters parked`,
  ]),
  ...['processor', 'handler', 'write', 'drop', 'deadLetter', 'abort', 'breaker'].map(
    (hook) => `call back from ${hook}`,
  ),
  ...['waiting', 'in flight', 'memory'].map((known) => `stale against ${known}`),
  'waiter got room',
  'dropNewest under dropNewest',
  'dropNewest under dropOldest',
  'dropOldest under dropOldest',
  'drop from a taken run',
  'key kept in its partition',
  'zero total',
  'calls side by side',
  'call abandoned with BUFFER_PROCESSING_TIMEOUT',
  'call abandoned with BUFFER_CLOSED',
  'partial failure',
  'isolation',
  'breaker halfOpen',
  'redrive of an outdated letter',
  'redrive under the same id',
  'outdated letter gave way',
  'waiter let in ahead of a later write to its key',
  'durable write',
  'durable write failed',
  'crash before a commit',
  'replay in pages',
  'new write beside the replay of another lane',
  'capacity counts the disk',
  'batch id kept through a restart',
  'letters kept through a restart',
  'stop left items in the journal',
];

const AUDIT_STATES = [
  ...['exhausted', 'nonRetryable', 'shutdown'].map((reason) => `${reason} letters`),
  ...['sorts', 'edits', 'takesTwo', 'partlyBusy'].map(
    (how) => `partial failure of a sink that ${how}`,
  ),
  'known id ignored',
  'parked batch healed by itself',
  'sink asked for a wait',
  'shared breaker halfOpen',
  'stop at an open breaker',
  'group waited for its turn',
  'group served beside a failing one',
  "group's breaker open",
  'group cleared',
  'write refused for maxGroups',
  'write refused for groupCapacity',
  'attempted flush left items',
  'full batch',
  'result',
  'error as a result',
  'latest saw a value in flight',
];

const TRANSPORT_STATES = [
  ...['exhausted', 'nonRetryable'].flatMap((why) => [`${why} letters`, `${why} letters handled`]),
  'shipment sent again',
  "store's reply lost",
  'lease lost in a call',
  'lease lost with changes unsaved',
  'job taken up again',
  'known id ignored',
  'known whole ignored',
  'parked batch overtaken',
  'letter healed by itself',
  'seven days of tries ended',
  "group's breaker opened",
];

const AUTO_STATES = [
  'batch cut',
  'bad item made a letter on evidence',
  'letter healed by itself',
  'known id ignored',
];

describe('the simulator', () => {
  it.each([
    ['model', 1000, MODEL_STATES],
    ['audit', 700, AUDIT_STATES],
    ['transport', 300, TRANSPORT_STATES],
    ['auto', 200, [...AUTO_STATES, 'bad item found in seconds', 'batch cut as a last resort']],
    ['auto-transport', 100, [...AUTO_STATES, 'job taken up again']],
  ])(
    'finds no broken promise as %s, in %i schedules that reach every state of interest',
    async (judge, runs, states) => {
      // In a process of its own, where it runs twice as fast as in the test runner's sandbox.
      const child = new Child(SCRIPT, [
        `--judge=${judge}`,
        `--runs=${runs}`,
        '--seed=1',
        '--states',
      ]);
      if ((await child.exited).code !== 0) throw new Error(child.output);
      expect(child.output).toContain(`Passed ${runs} schedules`);
      expect(states.filter((state) => !child.output.includes(`: ${state}\n`))).toEqual([]);
    },
    TIMEOUT_MS,
  );

  it(
    'reports a faulty buffer with a shrunk case, which its seed and number replay',
    async () => {
      class ForgetfulCounter extends core.CounterBuffer {
        increment() {
          return true;
        }
      }
      const faulty = { ...library, CounterBuffer: ForgetfulCounter };
      const { failure } = await simulate(faulty, { judge: 'model', runs: 100, seed: 1 });
      expect(failure).toMatch(/^\[counts\] written is 0, not 1\n/);
      expect(failure).toMatch(/steps:\n {2}\{ do: 'write[^\n]*$/);

      const [, seed, first] = /--seed=(\S+) --only=(\S+)/.exec(failure).map(Number);
      const replay = await simulate(faulty, { judge: 'model', seed, first, runs: first + 1 });
      expect(replay.failure).toBe(failure);
    },
    TIMEOUT_MS,
  );

  it(
    'reports a buffer that leaves its parked batches to a person',
    async () => {
      class IdleQueue extends core.QueueBuffer {
        constructor(options) {
          super({ ...options, retry: { ...options.retry, autoRedrive: false } });
        }
      }
      const faulty = { ...library, QueueBuffer: IdleQueue };
      const { failure } = await simulate(faulty, { judge: 'audit', runs: 300, seed: 1 });
      expect(failure).toMatch(/^\[liveness\] #\d+ stayed parked by a healthy sink\n/);
    },
    TIMEOUT_MS,
  );
});
