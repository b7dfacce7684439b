import { CounterBuffer, MapBuffer, QueueBuffer } from '../../lib/core/index.js';
import { FakeClock } from '../support/fake-clock.js';

const made = [];

afterEach(async () => {
  for (const { buffer, clock } of made.splice(0)) {
    expectBalance(buffer);
    await clock.until(buffer.stop({ timeoutMs: 0 }));
    expectBalance(buffer);
    expect(clock.timers.size).toBe(0);
  }
});

function expectBalance(buffer) {
  const s = buffer.stats();
  const outcomes = s.processed + s.merged + s.removed + s.dropped + s.deadLettered;
  expect(s.size + s.inFlight + outcomes).toBe(s.written);
}

/** A one-partition buffer on a fake clock, which records its calls and its log. */
function make(Kind, { processor, clock = new FakeClock(), ...options }) {
  const calls = [];
  const logs = [];
  const buffer = new Kind({
    name: 'test',
    partitions: 1,
    clock,
    random: () => 0,
    logger: { warn: (line) => logs.push(line), error: (line) => logs.push(line) },
    ...options,
    processor: (batch, context) => {
      calls.push({ batch: [...batch], context, at: clock.now() });
      return processor?.(batch, context);
    },
  });
  made.push({ buffer, clock });
  return { buffer, clock, calls, logs, batches: () => calls.map(({ batch }) => batch) };
}

export const queue = (options = {}) => make(QueueBuffer, options);
export const map = (options = {}) => make(MapBuffer, options);
export const counter = (options = {}) => make(CounterBuffer, options);

export const range = (count, from = 0) => Array.from({ length: count }, (_, i) => from + i);
export const hang = () => new Promise(() => {});
export const fail = () => Promise.reject(new Error('down'));
export const withCode = (code) => expect.objectContaining({ code });

/** A processor whose calls the test settles by hand, oldest first. */
export function manual() {
  const pending = [];
  return {
    pending,
    processor: () => new Promise((resolve, reject) => pending.push({ resolve, reject })),
    succeed: (value?) => pending.shift().resolve(value),
    fail: (error = new Error('down')) => pending.shift().reject(error),
  };
}

/** Shows how a promise stands, without awaiting it. */
export function watch(promise) {
  const seen = { state: 'pending', value: undefined };
  promise.then(
    (value) => Object.assign(seen, { state: 'resolved', value }),
    (value) => Object.assign(seen, { state: 'rejected', value }),
  );
  return seen;
}

/** Queue, Map and Counter, each with a way to write a number and to read it from a batch. */
export const KINDS = [
  { type: 'queue', make: queue, write: (buffer, id) => buffer.push(id), idOf: (item) => item },
  { type: 'map', make: map, write: (buffer, id) => buffer.put(id, id), idOf: ({ key }) => key },
  {
    type: 'counter',
    make: counter,
    write: (buffer, id) => buffer.increment(id),
    idOf: ({ key }) => key,
  },
];

/** A sink that stores each batch id once, and can be down, hang or lose its replies. */
export function sink(rowOf = (item) => item) {
  const ids = new Set();
  const db = {
    rows: [],
    isDown: false,
    hangs: false,
    losesReplies: false,
    async store(batch, { id }) {
      if (db.hangs) await hang();
      if (db.isDown) throw new Error('down');
      if (!ids.has(id)) db.rows.push(...batch.map(rowOf));
      ids.add(id);
      if (db.losesReplies) throw new Error('connection reset');
    },
  };
  return db;
}
