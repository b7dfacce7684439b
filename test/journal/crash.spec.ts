import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { IS_LONG } from '../support/long.js';
import { increments, mapWrite, queueItem } from './children/workload.js';
import { readNotes, startChild } from './support/children.js';
import { range, useScratch } from './support/scratch.js';
import { seeded } from './support/seeded.js';

const KILLS = Number(process.env.CRASH_KILLS ?? (IS_LONG ? 50 : 16));
const SEED = process.env.CRASH_SEED ?? '1';

const scratch = useScratch();
jest.setTimeout(600_000);

/** Kills a loaded buffer again and again, under new options each time, and lets the last drain. */
async function crashRepeatedly(kind) {
  const below = seeded(`${SEED} ${kind}`);
  const trace = join(scratch.root, 'trace');
  const start = () => startChild(scratch, 'under-load.js');
  const orders = (life, notesToLive) => {
    const options = {
      partitions: 1 + below(6),
      processingBatchSize: 5 + below(60),
      // A Counter's pairs of increments must not be parted by a wait for room.
      capacity: kind === 'counter' ? 10_000 : [100, 400, 5000][below(3)],
    };
    return { kind, directory: scratch.directory, trace, life, options, notesToLive };
  };

  let child = start();
  for (const life of range(KILLS)) {
    const successor = start();
    // One life in eight ends while the journal opens.
    child.send(orders(life, below(8) === 0 ? 0 : 1 + below(50)));
    await child.message();
    await setTimeout(below(20));
    expect(await child.kill()).toEqual([null, 'SIGKILL']);
    child = successor;
  }
  child.send(orders(KILLS));
  expect(await child.exited).toEqual([0, null]);
  expect(await scratch.pending(kind)).toEqual([]);
  return readTrace(trace);
}

/** What a sink that de-duplicates by batch id has, and the writes that each life had acknowledged. */
function readTrace(trace) {
  const batches = new Map();
  const acknowledged = range(KILLS).map(() => []);
  let repeats = 0;
  for (const note of readNotes(trace)) {
    expect(note.logged).toBeUndefined();
    if (note.id === undefined) {
      acknowledged[note.life].push(...note.acknowledged);
    } else if (batches.has(note.id)) {
      expect(note.items).toEqual(batches.get(note.id));
      repeats++;
    } else {
      batches.set(note.id, note.items);
    }
  }
  expect(repeats).toBeGreaterThan(0);
  expect(acknowledged.filter((writes) => writes.length > 0).length).toBeGreaterThan(KILLS / 2);
  return { delivered: [...batches.values()].flat(), acknowledged };
}

const writesOf = (lives, write) =>
  lives.flatMap((writes, life) => writes.map((n) => write(life, n)));

/** The writes that came twice, or after a later write to their key. */
function outOfOrder(writes) {
  const last = new Map();
  return writes.filter(({ key, stamp }) => {
    const isLate = stamp <= last.get(key);
    last.set(key, stamp);
    return isLate;
  });
}

describe(`after ${KILLS} SIGKILLs under load (CRASH_SEED=${SEED})`, () => {
  it('a Queue has delivered every acknowledged item once, in order for its key', async () => {
    const { delivered, acknowledged } = await crashRepeatedly('queue');
    const stamps = new Set(delivered.map(({ stamp }) => stamp));
    expect(writesOf(acknowledged, queueItem).filter(({ stamp }) => !stamps.has(stamp))).toEqual([]);
    expect(outOfOrder(delivered)).toEqual([]);
  });

  it('a Map has delivered every acknowledged merge and newest version, in order', async () => {
    const { delivered, acknowledged } = await crashRepeatedly('map');
    const writes = delivered.flatMap(({ key, value }) => value.map((stamp) => ({ key, stamp })));
    const stamps = new Set(writes.map(({ stamp }) => stamp));
    const versions = new Map(delivered.map(({ key, version }) => [key, version]));
    const missing = writesOf(acknowledged, mapWrite).filter(({ merged, key, stamp }) =>
      merged ? !stamps.has(stamp) : !(versions.get(key) >= stamp),
    );
    expect(missing).toEqual([]);
    expect(outOfOrder(writes)).toEqual([]);
  });

  it('a Counter has exact totals', async () => {
    const { delivered, acknowledged } = await crashRepeatedly('counter');
    const sum = (pairs) => {
      const totals = {};
      for (const [key, by] of pairs) totals[key] = (totals[key] ?? 0) + by;
      return totals;
    };
    const totals = sum(delivered.map(({ key, count }) => [key, count]));
    const kept = range(KILLS).map((life) => totals[`life/${life}`] ?? 0);
    expect(kept.filter((count, life) => acknowledged[life].some((n) => n >= count))).toEqual([]);
    // No more than the four bursts of twenty that were still waiting can be kept unacknowledged.
    const surplus = kept.map((count, life) => count - acknowledged[life].length);
    expect(surplus.filter((count) => count > 80)).toEqual([]);
    expect(totals).toEqual(sum(writesOf(kept.map(range), increments).flat()));
  });
});
