import { join } from 'node:path';
import { readNotes, startChild } from './support/children.js';
import { useScratch } from './support/scratch.js';

const KILLS = Number(process.env.CRASH_KILLS ?? 9);
const scratch = useScratch();

it(`delivers each item of node:cluster workers once, through ${KILLS} kills and one more with no replacement`, async () => {
  const trace = join(scratch.root, 'trace');
  const primary = startChild(scratch, 'cluster.js', [scratch.directory, trace, `${KILLS}`]);
  expect(await primary.exited).toEqual([0, null]);

  const notes = readNotes(trace);
  expect(notes.filter(({ logged }) => logged)).toEqual([]);
  const calls = notes.filter(({ id }) => id);
  const batches = new Map(calls.map(({ id, items }) => [id, items]));
  expect(calls.filter(({ id, items }) => items.join() !== batches.get(id).join())).toEqual([]);
  const delivered = [...batches.values()].flat();
  const once = new Set(delivered);
  expect(once.size).toBe(delivered.length);
  const acknowledged = notes.flatMap((note) => note.acknowledged ?? []);
  expect(acknowledged.filter((item) => !once.has(item))).toEqual([]);

  const writerOf = (item) => Number(item.split('/')[0]);
  const rescued = calls.flatMap(({ items, by }) => items.map(writerOf).filter((id) => id !== by));
  expect(new Set(rescued).size).toBeGreaterThan(KILLS / 2);
  expect(await scratch.pending()).toEqual([]);
}, 600_000);
