import { CounterBuffer, MapBuffer } from 'nestjs-partitioned-buffer/core';
import { setImmediate } from 'node:timers/promises';
import { within } from '../support/goals.mjs';
import { BATCH, inOrder, KEY_COUNT, keys, timed, verify } from '../support/workload.mjs';
import { ONE_PARTITION } from './queue.mjs';

const BY_HAND = { partitions: 1, processingBatchSize: BATCH };
const DRAWS = 2 ** 18;

/** Which key each write goes to. The skewed draw is log-uniform, which is close to Zipf's law. */
function draw(spread) {
  let state = 1;
  return Uint16Array.from({ length: DRAWS }, () => {
    state = (state * 48271) % 2147483647;
    const chance = state / 2147483647;
    return spread === 'uniform' ? chance * KEY_COUNT : (KEY_COUNT + 1) ** chance - 1;
  });
}

/** A process runs one contender, so its draw is made once. */
let drawn;
const indexAt = (n) => drawn[n & (DRAWS - 1)];

/** Checks that each key ends on the last value written to it. A write's value is its number. */
function latestSink() {
  const latest = new Int32Array(KEY_COUNT).fill(-1);
  return {
    note: (n) => void (latest[indexAt(n)] = n),
    verify(count) {
      const expected = new Int32Array(KEY_COUNT).fill(-1);
      for (let n = 0; n < count; n++) expected[indexAt(n)] = n;
      verify('keys with a wrong value', expected.filter((n, key) => latest[key] !== n).length, 0);
    },
  };
}

function totalSink() {
  let total = 0;
  return { note: (by) => void (total += by), verify: (count) => verify('the total', total, count) };
}

const METHODS = {
  put: {
    Kind: MapBuffer,
    sinkOf: latestSink,
    ours: (buffer, key, n) => buffer.put(key, n),
    readEntry: (entry) => entry.value,
    bare: (map, key, n) => map.set(key, n),
    readBare: (value) => value,
  },
  putNewer: {
    Kind: MapBuffer,
    sinkOf: latestSink,
    ours: (buffer, key, n) => buffer.putNewer(key, n, n),
    readEntry: (entry) => entry.value,
    bare(map, key, n) {
      const held = map.get(key);
      if (held === undefined) {
        map.set(key, { value: n, version: n });
      } else if (n > held.version) {
        held.value = held.version = n;
      }
    },
    readBare: (held) => held.value,
  },
  increment: {
    Kind: CounterBuffer,
    sinkOf: totalSink,
    ours: (buffer, key) => buffer.increment(key),
    readEntry: (entry) => entry.count,
    bare: (map, key) => map.set(key, (map.get(key) ?? 0) + 1),
    readBare: (count) => count,
  },
};

/** `make(Kind, options)` returns the buffer, and may return the same one each time. */
export function ours(method, spread, span, make = (Kind, options) => new Kind(options)) {
  const { Kind, sinkOf, ours: write, readEntry } = METHODS[method];
  return async (count) => {
    drawn ??= draw(spread);
    const sink = sinkOf();
    const processor = async (entries) => {
      for (const entry of entries) sink.note(readEntry(entry));
    };
    const buffer = await make(Kind, { ...(span ? BY_HAND : ONE_PARTITION), processor });
    const figures = await timed(count, {
      write: (n) => write(buffer, keys[indexAt(n)], n),
      pause: (written) => (span && written % span === 0 ? buffer.flush() : setImmediate()),
      close: () => buffer.flush(),
    });
    sink.verify(count);
    return figures;
  };
}

function floor(method, spread, span) {
  const { sinkOf, bare, readBare } = METHODS[method];
  return async (count) => {
    drawn ??= draw(spread);
    const sink = sinkOf();
    const line = inOrder(async (map) => {
      for (const value of map.values()) sink.note(readBare(value));
    });
    let map = new Map();
    const limit = span ? Infinity : BATCH;
    const swap = () => {
      line.send(map);
      map = new Map();
      return line.done();
    };
    const figures = await timed(count, {
      write(n) {
        bare(map, keys[indexAt(n)], n);
        if (map.size >= limit) swap();
      },
      pause: (written) => (span && written % span === 0 ? swap() : setImmediate()),
      close: swap,
    });
    sink.verify(count);
    return figures;
  };
}

// A run for each 1,000 keys makes most writes add an entry. In a longer one, most change an entry.
export default [undefined, 100_000].flatMap((span) =>
  Object.keys(METHODS).flatMap((method) =>
    ['uniform', 'skewed'].map((spread) => ({
      id: `${method}-${spread}${span ? '-merging' : ''}`,
      title: `${method === 'increment' ? 'Counter' : 'Map'} ${method}, 10,000 keys, ${spread}, a run every ${span ? '100,000 writes' : '1,000 keys'}`,
      count: 500_000,
      contenders: { ours: ours(method, spread, span), 'a bare Map': floor(method, spread, span) },
      goals: [within(1.5, 'a bare Map')],
    })),
  ),
);
