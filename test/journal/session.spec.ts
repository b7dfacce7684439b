import { ClassicLevel } from 'classic-level';
import { FakeClock } from '../support/fake-clock.js';
import {
  bytes,
  lettersOf,
  parkingOf,
  range,
  readAll,
  sealOf,
  textOf,
  useScratch,
} from './support/scratch.js';

const scratch = useScratch();
const texts = (page) => page.map(({ seal, records }) => [seal?.id, ...records.map(textOf)]);

afterEach(() => jest.restoreAllMocks());

describe('replay', () => {
  it('puts what was appended before the store opened behind what it holds', async () => {
    await scratch.write((session) => session.append(2 ** 31 - 1, bytes('old')));
    const session = scratch.open();
    const early = session.append(0, bytes('early'));
    const [{ records }] = await readAll(session);
    expect(records).toEqual([
      { id: expect.any(Number), route: 2 ** 31 - 1, payload: bytes('old') },
    ]);
    expect(records[0].id).not.toBe(early);
    await session.close();
    expect(await scratch.pending()).toEqual(['old', 'early']);
  });

  it('gives seals by their oldest member and whole, then the rest, within the limits', async () => {
    await scratch.write((session) => {
      const ids = [...'abcdefghij'].map((text) => session.append(0, bytes(text)));
      session.seal(sealOf('x'), [ids[5]]);
      session.seal(sealOf('y'), [ids[4]]);
      session.seal(sealOf('z'), [ids[6], ids[1], ids[2]]);
    });
    const session = scratch.open();
    const first = await session.read(2, Infinity);
    expect(first[0].seal).toEqual(sealOf('z'));
    expect(texts(first)).toEqual([['z', 'b', 'c', 'g']]);
    expect(texts(await session.read(9, Infinity))).toEqual([
      ['y', 'e'],
      ['x', 'f'],
    ]);
    expect(texts(await session.read(9, 2))).toEqual([[undefined, 'a', 'd']]);
    expect(texts(await session.read(9, 0))).toEqual([[undefined, 'h']]);
    expect(texts(await session.read(1, 9))).toEqual([[undefined, 'i']]);
    expect(texts(await session.read(9, 9))).toEqual([[undefined, 'j']]);
    expect(await session.read(9, 9)).toEqual([]);
  });

  it('keeps a record that is empty or larger than a segment', async () => {
    const all = ['', 'x'.repeat(1 << 20), ''];
    await scratch.write((session) => all.forEach((text) => session.append(0, bytes(text))));
    expect(await scratch.pending()).toEqual(all);
  });

  it('brings back whatever was thrown as an Error', async () => {
    const hostile = new Proxy({}, { get: () => JSON.parse('{') });
    const thrown = [
      Object.assign(new TypeError('bad row'), { code: '23505' }),
      { message: 'x'.repeat(5000), code: 7 },
      'text',
      undefined,
      Symbol('s'),
      hostile,
    ];
    await scratch.write((session) => {
      for (const error of thrown) session.park(session.append(0, bytes('a')), parkingOf(error));
    });
    const errors = (await lettersOf(scratch.open())).map(({ parking }) => parking.error);
    expect(errors.every((error) => error instanceof Error)).toBe(true);
    expect(errors.map(({ name, message, code }) => [name, message, code])).toEqual([
      ['TypeError', 'bad row', '23505'],
      ['Error', 'x'.repeat(2000), 7],
      ['Error', 'text', undefined],
      ['Error', 'undefined', undefined],
      ['Error', 'Symbol(s)', undefined],
      ['Error', '', undefined],
    ]);
  });
});

describe('group commit', () => {
  let clock, session, batch;

  beforeEach(async () => {
    clock = new FakeClock();
    session = scratch.open({ clock });
    await session.opened;
    batch = jest.spyOn(ClassicLevel.prototype, 'batch');
  });

  it('writes many records as few values in one synced write, after a few milliseconds', async () => {
    for (const n of range(2000)) session.append(n, bytes(`${n}`));
    await clock.advance(3);
    expect(batch).not.toHaveBeenCalled();
    await clock.advance(1);
    expect(batch.mock.calls).toEqual([[[expect.anything(), expect.anything()], { sync: true }]]);
    await session.sync();
    expect(clock.timers.size).toBe(0);
  });

  it('waits for no timer after a sync, and shares the next among those that come meanwhile', async () => {
    const release = [];
    batch.mockImplementation(() => new Promise((resolve) => release.push(resolve)));
    const synced = [];
    const write = (name) => {
      session.append(0, bytes(name));
      session.sync().then(() => synced.push(name));
    };
    write('a');
    await clock.settle();
    session.sync().then(() => synced.push('no change'));
    write('b');
    await clock.settle();
    write('c');
    expect([release.length, synced]).toEqual([1, []]);
    release[0]();
    await clock.settle();
    expect([release.length, synced]).toEqual([2, ['a', 'no change']]);
    release[1]();
    await clock.settle();
    expect([release.length, synced, clock.time]).toEqual([2, ['a', 'no change', 'b', 'c'], 0]);
  });

  it('takes in what was put off until the next turn after the sync was asked for', async () => {
    const id = session.append(0, bytes('a'));
    const first = session.sync();
    clock.defer(
      () =>
        void Promise.resolve()
          .then()
          .then(() => session.seal(sealOf('s'), [id])),
    );
    await clock.settle();
    await first;
    expect(batch.mock.calls[0][0]).toContainEqual(expect.objectContaining({ key: 'b/s' }));
  });

  it('never writes what was replaced or removed within the window', async () => {
    const [kept, gone] = [session.append(0, bytes('first')), session.append(0, bytes('gone'))];
    session.replace(kept, bytes('second'));
    session.seal(sealOf('s'), [gone]);
    session.park(gone, parkingOf('e'));
    session.remove([gone]);
    await session.close();
    const [[operations]] = batch.mock.calls;
    expect(operations.map(({ value }) => value.subarray(22).toString())).toEqual(['second']);
  });

  it('tries a failed commit again by itself, on a timer that lets the process exit', async () => {
    batch.mockRejectedValueOnce(new Error('No space left on device'));
    session.append(0, bytes('a'));
    const failed = session.sync().catch((error) => error);
    await clock.settle();
    expect(await failed).toMatchObject({ code: 'BUFFER_JOURNAL_IO' });
    expect(session.failure).toBe(await failed);
    expect([...clock.timers]).toMatchObject([{ keepsAlive: false }]);
    await clock.advance(1000);
    // A read waits for the commit in progress, and starts none.
    await session.read(1, 1);
    expect(session.failure).toBeUndefined();
    expect(batch).toHaveBeenCalledTimes(2);
  });

  it('rejects a close whose commit fails, and still lets go of the directory', async () => {
    batch.mockRejectedValueOnce(new Error('No space left on device'));
    session.append(0, bytes('a'));
    await expect(session.close()).rejects.toThrow('could not be written (No space left on device)');
    expect(await scratch.pending()).toEqual([]);
  });

  it('does not call a change after the close durable', async () => {
    await session.close();
    await session.sync();
    session.append(0, bytes('late'));
    await expect(session.sync()).rejects.toThrow('is closed');
    expect(clock.timers.size).toBe(0);
  });
});
