import { bytes, range, readAll, sealOf, textOf, useScratch } from './support/scratch.js';

const scratch = useScratch();
const inPartitions = (partitions) => scratch.open({ host: { partitions } });
const texts = (page) => page.flatMap(({ records }) => records.map(textOf)).join('');
const counts = (session) => [...session.unread()].map(([lane, { records }]) => [lane, records]);
const allowing = (byLane) => (lane) => ({ records: byLane[lane] ?? 0, bytes: Infinity });

/** The letter at index n has the route n; a and d are one batch. */
beforeEach(() =>
  scratch.write((session) => {
    const ids = [...'abcdefghijkl'].map((text, n) => session.append(n, bytes(text)));
    session.seal(sealOf('s'), [ids[0], ids[3]]);
  }),
);

it('reads each lane by itself, oldest first and its batches before the rest', async () => {
  const session = inPartitions(3);
  await session.opened;
  expect(counts(session).sort()).toEqual(range(3).map((lane) => [lane, 4]));
  expect(texts(await session.read(9, Infinity, allowing({ 1: 1, 2: 3 })))).toBe('bcfi');
  expect(texts(await session.read(9, Infinity, allowing({})))).toBe('');
  expect(texts(await session.read(9, Infinity, allowing({ 0: 1, 2: 9 })))).toBe('ad');
  expect(texts(await readAll(session))).toBe('eghjkl');
  expect(counts(session)).toEqual([]);
});

it('puts a batch in no lane if it now spans several', async () => {
  const session = inPartitions(2);
  await session.opened;
  expect(counts(session)).toContainEqual([undefined, 2]);
});

it('shows every record to a sift, which removes the unsealed ones that it does not keep', async () => {
  const session = inPartitions(3);
  let shown = '';
  await session.sift((record) => ((shown += textOf(record)), 'ck'.includes(textOf(record))));
  expect(shown).toBe('adbcefghijkl');
  expect(texts(await readAll(session))).toBe('adck');
  await session.close();
  expect(await scratch.pending()).toEqual([...'adck']);
});
