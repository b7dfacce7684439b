import { QueueBuffer } from '../../lib/core/index.js';
import { seeded } from '../simulator/world/seeded.js';
import { FakeClock } from '../support/fake-clock.js';

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;

/** What a sink may do in place of throwing. */
export const HANGS = Symbol('hangs');
export const LOSES_REPLY = Symbol('loses its reply');

export const coded = (code, more = {}) => Object.assign(new Error('refused'), { code, ...more });
export const unknown = () => new Error('no list knows this');
export const refusedConnection = () => coded('ECONNREFUSED');
/** What PostgreSQL says of a row that no partition of its table takes. */
export const checkViolation = () => coded('23514', { severity: 'ERROR' });

const made = [];
afterEach(async () => {
  for (const { buffer, clock } of made.splice(0)) await clock.until(buffer.stop({ timeoutMs: 0 }));
});

/**
 * A buffer with `auto` in front of a sink that stores all of a batch or none, and honours `id` and
 * `partOf`. Its items are numbers, whose key is their remainder by `keys`. `answer` gives the
 * error of a call, if any, and a call with a `bad` item fails as `badAs` says.
 */
export function world({
  Kind = QueueBuffer,
  keys = 0,
  seed = 1,
  callMs = () => 5,
  answer = () => undefined,
  bad = () => false,
  badAs = unknown,
  ...options
} = {}) {
  const clock = new FakeClock();
  const { random } = seeded(seed);
  const ids = new Set();
  const w = { clock, random, rows: [], calls: [], refused: 0, logs: [], storedAt: 0, written: 0 };
  const processor = async (batch, context) => {
    const { id, partOf = [] } = context;
    w.calls.push({ size: batch.length, at: clock.now(), context });
    const error = answer(batch, w) ?? (batch.some((item) => bad(item)) ? badAs() : undefined);
    const commits = error === undefined || error === LOSES_REPLY;
    if (commits && ![id, ...partOf].some((each) => ids.has(each))) {
      ids.add(id);
      for (const item of batch) w.rows.push(item);
      w.storedAt = clock.now();
    }
    if (error !== undefined) w.refused++;
    if (error === HANGS) await new Promise(() => {});
    const ms = callMs(batch.length, w) * (0.75 + random() / 2);
    await new Promise((resolve) => clock.setTimer(resolve, ms));
    if (error !== undefined) throw error === LOSES_REPLY ? coded('ECONNRESET') : error;
  };
  const log = (line) => w.logs.push(line);
  const buffer = new Kind({
    ...{ name: 'test', auto: true, clock, random, logger: { warn: log, error: log }, processor },
    ...(keys > 0 && { partitionKey: (n) => n % keys }),
    ...options,
  });
  made.push({ buffer, clock });
  return Object.assign(w, {
    buffer,
    /** Writes the next numbers, `each` at a time, with `gapMs` between. */
    async write(count, gapMs = 0, each = 1) {
      for (let n = 1; n <= count; n++) {
        buffer.push(w.written++);
        if (gapMs > 0 && n % each === 0) await clock.advance(gapMs);
      }
    },
    letters: async () => (await buffer.deadLetters()).map(({ item }) => item),
    /** The good items that are not stored exactly once. */
    missing() {
      const counts = new Array(w.written).fill(0);
      for (const n of w.rows) counts[n]++;
      return [...counts.keys()].filter((n) => !bad(n) && counts[n] !== 1);
    },
    /** The items that were stored after a later one of their key. */
    late(keyCount = keys) {
      const last = new Map();
      return w.rows.filter((n) => n < last.get(n % keyCount) || !last.set(n % keyCount, n));
    },
  });
}

/** An answer for a sink that fails in this way between two times. */
export const outage =
  (fromMs, toMs, error = unknown) =>
  (_, { clock }) =>
    clock.now() >= fromMs && clock.now() < toMs ? error() : undefined;

/** Picks this share of the numbers, the same on every run. */
export const share = (part) => (n) => seeded(n * 7919 + 13).random() < part;
