import { cpSync, readFileSync, rmSync, watch, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { QueueBuffer } from '../../lib/core/index.js';
import { startChild } from './support/children.js';
import { FIRST_RELEASE, releasedBuild } from '../support/released.js';
import {
  bytes,
  contentsOf,
  lettersOf,
  parkingOf,
  range,
  readAll,
  sealOf,
  textOf,
  useScratch,
} from './support/scratch.js';

const scratch = useScratch();
const manifest = () => join(scratch.directory, 'journal.json');
const recordsOf = async (session) => (await readAll(session)).flatMap((group) => group.records);
const batch = {
  id: 'b',
  size: 1000,
  parkedAt: 1700000000123,
  isAutomatic: true,
  isOvertaken: false,
};

describe('a restart brings back', () => {
  const groups = ['', '1', 1, -1.5, NaN, Infinity, 'é\ud800', 'x'.repeat(70_000), undefined];

  it("a record's group, through a replace too", async () => {
    await scratch.write((session) => {
      const ids = groups.map((group) => session.append(0, bytes('a'), group));
      return session.sync().then(() => session.replace(ids[1], bytes('b')));
    });
    const records = await recordsOf(scratch.open());
    expect(records.map(({ group }) => group)).toEqual(groups);
    expect(records.map(textOf).join('')).toBe('abaaaaaaa');
  });

  it('whether an entry is conditional, as it last stood', async () => {
    await scratch.write((session) => {
      const ids = [true, false, undefined, true].map((is) =>
        session.append(0, bytes('a'), 'g', is),
      );
      session.replace(ids[3], bytes('b'), false);
    });
    const records = await recordsOf(scratch.open());
    expect(records.map(({ isConditional }) => isConditional)).toEqual([
      true,
      false,
      undefined,
      false,
    ]);
  });

  it('the group and the batch of a seal and a letter, and fields that are yet to come', async () => {
    const seal = { ...sealOf('s'), group: 7, later: [1] };
    const parking = parkingOf(new Error('Down.'), { group: '7', batch, later: { a: 1 } });
    await scratch.write(async (session) => {
      session.seal(seal, [session.append(0, bytes('a'), 7)]);
      const letter = session.append(0, bytes('b'), '7');
      session.park(letter, { ...parking, batch: { ...batch, isOvertaken: true } });
      await session.sync();
      session.park(letter, parking);
    });
    const session = scratch.open();
    expect(await lettersOf(session)).toMatchObject([{ group: '7', parking }]);
    expect((await readAll(session))[0].seal).toEqual(seal);
  });
});

it('stores the error of a thousand letters once, for as long as one of them is left', async () => {
  const parking = parkingOf(new Error('x'.repeat(2000)), { batch });
  await scratch.write((session) => {
    range(1000).forEach(() => session.park(session.append(0, bytes('a')), parking));
  });
  expect(scratch.diskBytes()).toBeLessThan(100_000);
  await scratch.write(async (session) => {
    session.remove((await lettersOf(session)).slice(1).map(({ id }) => id));
  });
  expect(await lettersOf(scratch.open())).toMatchObject([{ parking }]);
});

describe('a codec with another id', () => {
  const codecOf = (id) => ({ codec: { id, encode: bytes, decode: String } });
  const found = async (options) => {
    const session = scratch.open(options);
    const all = [...(await lettersOf(session)), ...(await recordsOf(session))];
    await session.close();
    return all.map(textOf);
  };

  it('leaves the old records for their own codec, says so, and takes new ones', async () => {
    await scratch.write((session) => {
      const ids = ['parked', 'sealed', 'loose'].map((text) => session.append(0, bytes(text)));
      session.park(ids[0], parkingOf('e'));
      session.seal(sealOf('s'), [ids[1]]);
    }, codecOf('v1'));
    await scratch.write((session) => session.append(0, bytes('new')), codecOf('v2'));
    expect(scratch.logged).toEqual([
      expect.stringContaining(`3 records of the codec "v1", and this buffer's codec is "v2"`),
    ]);
    expect(await found(codecOf('v2'))).toEqual(['new']);
    expect(await found(codecOf('v1'))).toEqual(['parked', 'sealed', 'loose']);
  });

  it.each([
    [undefined, 'v1', ['a']],
    ['msgpack', undefined, ['a']],
    ['msgpack', 'v1', []],
    ['v1', undefined, []],
    ['v1', 'msgpack', []],
  ])('from %s to %s is given %j', async (before, after, given) => {
    await scratch.write((session) => session.append(0, bytes('a')), codecOf(before));
    expect(await found(codecOf(after))).toEqual(given);
  });
});

it('says once that a buffer of another name had the journal', async () => {
  await scratch.write((session) => session.append(0, bytes('a')), { host: { buffer: 'orders' } });
  expect([await scratch.pending(), await scratch.pending()]).toEqual([['a'], ['a']]);
  expect(scratch.logged).toEqual([expect.stringContaining('last used by the buffer "orders"')]);
});

describe('the migration', () => {
  const copyFixture = () => {
    rmSync(scratch.directory, { recursive: true, force: true });
    cpSync(join(__dirname, 'fixtures/format-1/queue'), scratch.directory, { recursive: true });
  };

  it.each(['lock', 'journal.json.new', 'journal.json'])(
    'loses nothing to a kill as soon as %s is written',
    async (file) => {
      copyFixture();
      const whole = await scratch.pending();
      copyFixture();
      const watcher = watch(scratch.directory);
      const child = startChild(scratch, 'stalled.js', [scratch.directory]);
      await new Promise((resolve) => watcher.on('change', (_, name) => name === file && resolve()));
      watcher.close();
      await child.kill();
      expect(await scratch.pending()).toEqual(whole);
      expect(await lettersOf(scratch.open())).toHaveLength(1);
    },
  );

  it('goes on after a kill before its one rename', async () => {
    copyFixture();
    const whole = await scratch.pending();
    expect(whole).toHaveLength(3);
    copyFixture();
    writeFileSync(`${manifest()}.new`, '{ "form');
    expect(await scratch.pending()).toEqual(whole);
    expect(JSON.parse(readFileSync(manifest(), 'utf8'))).toEqual({
      format: 2,
      type: 'queue',
      name: 'test',
      codec: 'msgpack',
    });
  });

  it.each([false, true])(
    'has the first release refuse the journal by name, and leave it alone: shared %s',
    async (shared) => {
      const released = await import(join(releasedBuild(FIRST_RELEASE), 'dist/esm/core/index.js'));
      const { levelJournal } = await import(
        join(releasedBuild(FIRST_RELEASE), 'dist/esm/journal/index.js')
      );
      await scratch.write((session) => session.append(0, Buffer.of(7)), { shared });
      const data = () => contentsOf(scratch.directory).filter(([path]) => !path.includes('/lock/'));
      const before = data();
      const journal = levelJournal({ directory: scratch.directory });
      await expect(scratch.buffer(released.QueueBuffer, { journal }).ready()).rejects.toMatchObject(
        {
          code: 'BUFFER_JOURNAL_NEWER_FORMAT',
          message: expect.stringContaining('has format 2'),
        },
      );
      expect(data()).toEqual(before);
      expect(await scratch.replay(QueueBuffer)).toEqual([7]);
    },
    180_000,
  );
});
