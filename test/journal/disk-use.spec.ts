import { ClassicLevel } from 'classic-level';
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

const MIB = 1 << 20;
const scratch = useScratch();
const large = (text) => bytes(`${text}`.padEnd(4096));
const trimmed = async () => (await scratch.pending()).map((text) => text.trimEnd());

jest.setTimeout(180_000);
afterEach(() => jest.restoreAllMocks());

// Each of these writes 128 MiB, and ends with 5 MiB or less undelivered.
describe('disk use follows what is undelivered', () => {
  const LIMIT = 48 * MIB;

  it('with hot keys', async () => {
    await scratch.write(async (session) => {
      const ids = range(256).map(() => session.append(0, large('')));
      for (const round of range(128)) {
        for (const id of ids) session.replace(id, large(round));
        await session.sync();
      }
    });
    expect(scratch.diskBytes()).toBeLessThan(LIMIT);
    expect(await trimmed()).toEqual(range(256).map(() => '127'));
  });

  it('with a stuck partition that has a record in every segment', async () => {
    await scratch.write(async (session) => {
      session.seal(sealOf('stuck'), [session.append(0, large('sealed'))]);
      session.park(session.append(0, large('parked')), parkingOf('e'));
      for (const round of range(128)) {
        const ids = range(256).map((n) => session.append(0, large(round * 256 + n)));
        await session.sync();
        session.remove(ids.filter((_, n) => n % 32 > 0));
      }
    });
    expect(scratch.diskBytes()).toBeLessThan(LIMIT);
    expect(await trimmed()).toEqual(['sealed', ...range(1024).map((n) => `${n * 32}`)]);
    expect((await lettersOf(scratch.open())).map(textOf)).toEqual([large('parked').toString()]);
  });

  it('after a backlog has drained, with no further write', async () => {
    await scratch.write(async (session) => {
      const ids = [];
      for (const round of range(128)) {
        ids.push(...range(256).map(() => session.append(0, large(round))));
        await session.sync();
      }
      session.remove(ids);
      await session.sync();
    });
    expect(scratch.diskBytes()).toBeLessThan(4 * MIB);
  });
});

describe('a journal larger than a page', () => {
  beforeEach(() =>
    scratch.write((session) => range(2048).forEach((n) => session.append(0, large(n)))),
  );

  it('is fetched a page at a time', async () => {
    const session = scratch.open();
    await session.opened;
    const getMany = jest.spyOn(ClassicLevel.prototype, 'getMany');
    expect((await session.read(100, Infinity))[0].records).toHaveLength(100);
    const fetched = Buffer.concat(
      (await Promise.all(getMany.mock.results.map((r) => r.value))).flat(),
    );
    expect(fetched.length).toBeGreaterThan(100 * 4096);
    expect(fetched.length).toBeLessThan(150 * 4096);
  });

  it('gives the same page again after a failed read', async () => {
    const session = scratch.open();
    await session.opened;
    jest.spyOn(ClassicLevel.prototype, 'getMany').mockRejectedValueOnce(new Error('EIO'));
    await expect(session.read(100, Infinity)).rejects.toThrow('could not be read (EIO)');
    const records = (await readAll(session)).flatMap((group) => group.records);
    expect(records.map((record) => Number(textOf(record)))).toEqual(range(2048));
  });

  it('is replayed in order though its unread records are moved meanwhile', async () => {
    // Most of each segment is sealed, so it is replayed and removed before the rest is read.
    await scratch.write(async (session) => {
      const records = (await readAll(session)).flatMap((group) => group.records);
      session.seal(
        sealOf('s'),
        records.filter((_, n) => n % 8 > 0).map(({ id }) => id),
      );
    });
    const session = scratch.open();
    const [sealed] = await session.read(1, Infinity);
    const batch = jest.spyOn(ClassicLevel.prototype, 'batch');
    session.remove(sealed.records.map(({ id }) => id));
    await session.sync();
    session.append(0, bytes('new'));
    await session.sync();
    expect(batch.mock.calls[1][0]).toContainEqual({ type: 'del', key: 's/000000000000/01f' });
    const records = (await readAll(session, 10)).flatMap((group) => group.records);
    expect(records.map((record) => Number(textOf(record)))).toEqual(range(256).map((n) => n * 8));
  });
});
