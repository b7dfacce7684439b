// Backlogs beyond the heap, in small forms. `npm run test:large` runs them at their full size.
import { join } from 'node:path';
import { inShort } from '../support/long.js';
import { readNotes, startChild } from './support/children.js';
import { range, useScratch } from './support/scratch.js';

const isLarge = process.env.LARGE_BACKLOGS === 'true';
const HEAP_MB = isLarge ? 256 : 48;
const scratch = useScratch();
jest.setTimeout(isLarge ? 1_800_000 : 300_000);

function start(script, job) {
  const child = startChild(scratch, script, [], [`--max-old-space-size=${HEAP_MB}`, '--expose-gc']);
  child.send({ directory: scratch.directory, ...job });
  return child;
}

async function run(script, job) {
  const child = start(script, job);
  const answer = await child.message();
  await child.kill();
  return answer;
}

describe('a journal that has filled the heap is replayed in the same heap', () => {
  const usual = { kind: 'Queue', textBytes: 5000, batchSize: 100 };
  const cases = [
    ['a Queue', usual],
    ['a Map', { ...usual, kind: 'Map' }],
    ['letters', { ...usual, makesLetters: true }],
  ];
  const more = [
    ['a Counter', { ...usual, kind: 'Counter' }],
    ["a Map's letters", { ...usual, kind: 'Map', makesLetters: true }],
    ['small items', { ...usual, textBytes: 20 }],
    ['small letters', { ...usual, textBytes: 20, makesLetters: true }],
    ['large items', { ...usual, textBytes: 500_000 }],
    ['batches of any size', { ...usual, batchSize: undefined }],
    ['small items in batches of any size', { ...usual, textBytes: 20, batchSize: undefined }],
  ];

  it.each(isLarge ? [...cases, ...more] : inShort(cases))('for %s', async (_, job) => {
    const count = await run('fills-heap.js', { ...job, isDown: true });
    expect(count * (job.textBytes + 600)).toBeGreaterThan((HEAP_MB / 3) * 2 ** 20);
    expect(await run('fills-heap.js', { ...job, isDown: true, isReplay: true })).toBe(count);
    expect(await run('fills-heap.js', { ...job, isReplay: true })).toBe(count);
  });
});

describe('a Queue that spills', () => {
  /** What a sink that honours batch ids has stored, checked for order and for what was safe. */
  function storedIn(trace, keys) {
    const notes = readNotes(trace);
    expect(notes.filter(({ logged }) => logged)).toEqual([]);
    const batches = new Map();
    for (const { id, ns } of notes) if (id && !batches.has(id)) batches.set(id, ns);
    const stored = [...batches.values()].flat();
    const last = new Array(keys).fill(-1);
    const isInOrder = (n) => last[n % keys] < n && (last[n % keys] = n) >= 0;
    expect(stored.filter((n) => !isInOrder(n)).slice(0, 10)).toEqual([]);
    const all = new Set(stored);
    for (const [from, to] of new Map(notes.flatMap(({ safe }) => (safe ? [safe] : [])))) {
      const missing = range(to - from + 1).filter((n) => !all.has(from + n));
      expect(missing.slice(0, 10)).toEqual([]);
    }
    return stored;
  }

  it('sits out an outage of many heaps, and catches up while writes go on', async () => {
    const outage = isLarge ? 1_000_000 : 20_000;
    const writes = 1.2 * outage;
    const trace = join(scratch.root, 'trace');
    const job = { trace, from: 0, outage, writes, keys: 100, options: { partitions: 4 } };
    const { mostHeap, stats } = await run('spills.js', job);
    expect(storedIn(trace, 100)).toHaveLength(writes);
    expect(stats).toMatchObject({ written: writes, processed: writes, size: 0, rejected: 0 });
    expect(mostHeap).toBeLessThan(0.6 * HEAP_MB * 2 ** 20);
  });

  it.each([
    ['partitions that change', false],
    ['groups', true],
  ])('keeps each key in order through kill -9, with %s', async (_, hasGroups) => {
    const outage = isLarge ? 60_000 : 2000;
    const trace = join(scratch.root, 'trace');
    const job = { trace, keys: 20, hasGroups };
    // In the outage, as the sink returns, and while it catches up.
    const kills = [0.7, 2, 6].map((part) => Math.round((part * outage) / 500));
    for (const [life, notesToLive] of kills.entries()) {
      const options = { partitions: [4, 3, 5][life], capacity: 1000 };
      const lifetime = { from: life * 100 * outage, outage, writes: 100 * outage, notesToLive };
      const { exited } = start('spills.js', { ...job, ...lifetime, options });
      expect(await exited).toEqual([null, 'SIGKILL']);
    }
    await run('spills.js', { ...job, outage: 0, writes: 0, options: { partitions: 2 } });
    expect(storedIn(trace, 20).length).toBeGreaterThan(2.4 * outage);
    expect(await scratch.pending()).toEqual([]);
  });
});
