import { ClassicLevel } from 'classic-level';
import { QueueBuffer } from '../../lib/core/index.js';
import { systemClock } from '../../lib/flow/clock/system-clock.js';
import { levelJournal } from '../../lib/journal/index.js';
import { PayloadReader } from '../../lib/journal/session/payload-reader.js';
import { orderOf, ROWS_A_SLICE } from '../../lib/journal/state/row-order.js';
import { RowTable } from '../../lib/journal/state/row-table.js';
import { SegmentSet } from '../../lib/journal/state/segment-set.js';
import { eventually } from '../support/eventually.js';
import { bytes, range, readAll, sealOf, textOf, useScratch } from './support/scratch.js';
import { seeded } from './support/seeded.js';

const scratch = useScratch();

afterEach(() => jest.restoreAllMocks());

describe('a commit that is put together over several turns', () => {
  const large = (n) => `${n}`.padEnd(10_000, '.');

  /** Calls `change` between one slice and the next. */
  function betweenSlices(change) {
    const { writeWaiting } = SegmentSet.prototype;
    jest.spyOn(SegmentSet.prototype, 'writeWaiting').mockImplementation(function (commit, enough) {
      writeWaiting.call(this, commit, enough);
      if (enough !== undefined) setImmediate(change);
    });
  }

  it('stores what changes meanwhile, to records that it has and has not reached', async () => {
    const session = scratch.open();
    await session.opened;
    const ids = range(300).map((n) => session.append(0, bytes(large(n))));
    let slices = 0;
    betweenSlices(() => {
      if (slices++ > 0) return;
      session.remove([...ids.slice(0, 20), ids[298]]);
      for (const n of [30, 299]) session.replace(ids[n], bytes(`new ${n}`));
      session.seal(sealOf('x'), [ids[21], ids[297], session.append(0, bytes('late'))]);
    });
    await session.sync();
    expect(slices).toBe(2);
    expect(session.unsyncedWrites).toBe(0);

    await session.close();
    const [sealed, rest] = await readAll(scratch.open());
    expect(sealed.records.map(textOf)).toEqual([large(21), large(297), 'late']);
    const left = range(300).filter((n) => n >= 20 && ![21, 297, 298].includes(n));
    expect(rest.records.map(textOf)).toEqual(
      left.map((n) => (n === 30 || n === 299 ? `new ${n}` : large(n))),
    );
    expect(scratch.logged).toEqual([]);
  });

  it('is written though the writers keep up with its slices', async () => {
    const session = scratch.open();
    await session.opened;
    let count = 0;
    const append = () => range(150).forEach(() => session.append(0, bytes(large(count++))));
    append();
    betweenSlices(append);
    await session.sync();
    expect(count).toBe(300);
    await session.close();
    expect(await scratch.pending()).toEqual(range(300).map(large));
  });
});

it('lets the event loop turn while a replay decodes, and keeps its batches whole', async () => {
  await scratch.write((session) => range(640).forEach((n) => session.append(0, bytes(`${n}`))));
  let [now, decoded, most] = [0, 0, 0];
  const decode = (payload) => {
    if (decoded++ === 0) setImmediate(() => (decoded = 0));
    most = Math.max(most, decoded);
    now++;
    return Number(Buffer.from(payload).toString());
  };
  const batches = [];
  await scratch.replay(QueueBuffer, {
    journal: levelJournal({ directory: scratch.directory, codec: { encode: bytes, decode } }),
    clock: { ...systemClock, now: () => now },
    processingBatchSize: 1000,
    processor: (batch) => void batches.push(batch),
  });
  expect(batches).toEqual([range(640)]);
  expect(most).toBeLessThan(100);
});

it('asks for, reads, notes and hands over a page each on a turn of its own', async () => {
  await scratch.write((session) => range(2).forEach((n) => session.append(0, bytes(`${n}`))));
  const session = scratch.open();
  await session.opened;
  // The second record's segment is then in memory, so no wait for the disk ends a turn.
  await session.read(1, Infinity);

  const steps = [];
  const mark = (step) => (steps.push(step), setImmediate(() => steps.push('turn')));
  for (const [{ prototype }, step] of [
    [PayloadReader, 'read'],
    [RowTable, 'take'],
  ]) {
    const method = prototype[step];
    jest.spyOn(prototype, step).mockImplementation(function (...given) {
      mark(step);
      return method.apply(this, given);
    });
  }
  mark('ask');
  const [{ records }] = await session.read(1, Infinity);
  expect(records.map(textOf)).toEqual(['1']);
  expect(steps).toEqual(['ask', 'turn', 'read', 'turn', 'take', 'turn']);
});

describe('the order of rows', () => {
  function sort(sequences) {
    const work = orderOf({ length: sequences.length, sequenceOf: (row) => sequences[row] });
    for (let slices = 1; ; slices++) {
      const { done, value } = work.next();
      if (done) return { order: value && [...value], slices };
    }
  }

  it('is left as it is if no record has moved', () => {
    for (const sequences of [[], [7], [1, 2, 2, 9]]) expect(sort(sequences).order).toBeUndefined();
  });

  it.each([20, 33, 1000])('of %i is by sequence, and among equals by row', (length) => {
    const draw = seeded(length);
    const sequences = range(length).map(() => draw(length / 2));
    expect(sort(sequences).order).toEqual(
      range(length).sort((a, b) => sequences[a] - sequences[b]),
    );
  });

  it('is found in slices', () => {
    const length = 2 * ROWS_A_SLICE + 1;
    const { order, slices } = sort(range(length).map((row) => (row + 1) % length));
    expect(order.join()).toBe([length - 1, ...range(length - 1)].join());
    expect(slices).toBe(5);
  });
});

it('compacts a large store in pieces, so that a close waits for only one', async () => {
  const session = scratch.open();
  await session.opened;
  const { store } = session.own;
  const numberOf = (key) => (key === '!' ? 0 : key === '~' ? 1024 : parseInt(key.slice(2), 16));
  jest
    .spyOn(ClassicLevel.prototype, 'approximateSize')
    .mockImplementation(async (start, end) => (numberOf(end) - numberOf(start)) * 2 ** 23);
  const compact = jest.spyOn(ClassicLevel.prototype, 'compactRange');
  await store.compact('~', 1024);
  const pieces = compact.mock.calls.map((keys) => keys.map(numberOf));
  expect(pieces).toEqual(range(32).map((n) => [32 * n, 32 * n + 32]));

  compact.mockClear().mockImplementation(() => {
    void session.close();
    return eventually(() => expect(store.isClosing).toBe(true));
  });
  await store.compact('~', 1024);
  expect(compact).toHaveBeenCalledTimes(1);
});
