import { QueueBuffer } from '../../../lib/core/index.js';
import { systemClock } from '../../../lib/flow/clock/system-clock.js';
import { describeWithRedis, eventually, instance, recorder, useRedis } from './harness.js';

/**
 * Runs a suite in memory and again through the transport. `suite` gets a store, whose `start` makes
 * a buffer of one partition that notes its calls, and whose `skip` moves all clocks forward.
 */
export function describeEachStore(title, suite) {
  describe(`${title}, in memory`, () => {
    const buffers = [];
    const world = { logs: [] };
    const log = (line) => world.logs.push(line);
    beforeEach(() => void (world.logs = []));
    afterEach(() => Promise.all(buffers.splice(0).map((each) => each.stop({ timeoutMs: 0 }))));
    const shape = { partitions: 1, processingIntervalMs: Infinity };
    const make = ({ kind = QueueBuffer, ...options }) => {
      buffers.push(new kind({ ...shape, logger: { warn: log, error: log }, ...options }));
      return buffers.at(-1);
    };
    suite(useStore(world, make, false));
  });

  describeWithRedis(`${title}, through Redis`, () => {
    const world = useRedis();
    suite(useStore(world, (options) => instance(world, options), true));
  });
}

function useStore(world, make, isRedis) {
  const { clock, skip } = useSkippingClock();
  return {
    isRedis,
    skip,
    logs: () => world.logs.join('\n'),
    logged: (pattern) => eventually(() => expect(world.logs.join('\n')).toMatch(pattern)),
    start({ processor, ...options }) {
      const sink = recorder(processor);
      const buffer = make({ clock, processor: sink.processor, ...options });
      const letters = async () => (await buffer.deadLetters()).map(({ item }) => item);
      const parked = (items) => eventually(async () => expect(await letters()).toEqual(items));
      return { buffer, calls: sink.calls, letters, parked };
    },
  };
}

/** Real time, in which a test can jump. Timers keep their length. */
function useSkippingClock() {
  const { now } = Date;
  let skippedMs;
  beforeEach(() => {
    skippedMs = 0;
    Date.now = () => now() + skippedMs;
  });
  afterEach(() => void (Date.now = now));
  const clock = {
    now: () => systemClock.now() + skippedMs,
    setTimer: (callback, delayMs) => systemClock.setTimer(callback, delayMs),
    defer: (callback) => systemClock.defer(callback),
  };
  return { clock, skip: (ms) => void (skippedMs += ms) };
}

/** A table that stores a batch once, and no part of one that it has stored. */
export function table(isBad = () => false) {
  const ids = new Set();
  const db = {
    rows: [],
    /** What a call throws for a bad row. */
    refusal: () => new TypeError('bad row'),
    isDown: false,
    losesReplies: false,
    isBad,
    store(batch, { id, partOf = [] }) {
      if (db.isDown) throw new Error('down');
      if (batch.some(db.isBad)) throw db.refusal();
      if (![id, ...partOf].some((each) => ids.has(each))) db.rows.push(...batch);
      ids.add(id);
      if (db.losesReplies) throw new Error('no reply');
    },
    holds: (rows) => eventually(() => expect(db.rows).toEqual(rows)),
  };
  return db;
}
