import { existsSync, readFileSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { ClassicLevel } from 'classic-level';
import { crc } from '../../lib/journal/format/crc.js';
import { FrameWriter, readFrames } from '../../lib/journal/format/frames.js';
import { bytes, parkingOf, range, readAll, sealOf, textOf, useScratch } from './support/scratch.js';

const scratch = useScratch();
const name = (n) => `<record ${n}>`.padEnd(80);
const all = range(2000).map(name);
const without = (from, to) => all.filter((_, n) => n < from || n >= to);
const line = (text) => expect.stringContaining(text);

/** Twenty commits of a hundred records, all still in LevelDB's log. */
function fill() {
  return scratch.write(async (session) => {
    for (const [n, text] of all.entries()) {
      session.append(0, bytes(text));
      if (n % 100 === 99) await session.sync();
    }
  });
}

/** Opening moves the log into a table. */
const toTable = () => scratch.write(() => undefined);

function flip(suffix, where) {
  const [file] = scratch.files(suffix);
  const content = readFileSync(file);
  content[where(content)] ^= 0x55;
  writeFileSync(file, content);
}

async function edit(change) {
  const path = join(scratch.directory, 'records');
  const database = new ClassicLevel(path, { valueEncoding: 'buffer' });
  await change(database, await database.keys().all());
  await database.close();
}

it("sums as zlib does, on either side of the length from which it uses zlib's code", () => {
  const samples = range(300).map((n) => Buffer.from(range(n + 1).map((at) => at * 37 + n)));
  const seedOf = (sample) => Math.imul(sample.length, 0x9e3779b1);
  expect(samples.map((sample) => crc(sample, seedOf(sample)))).toEqual(
    samples.map((sample) => crc32(sample, seedOf(sample) >>> 0)),
  );
});

it('loses only the one record, whichever bit of a segment is flipped', () => {
  const payloads = [bytes('first'), bytes(''), Buffer.of(0xc1, 0xf7, 0, 0), bytes('last')];
  const writer = new FrameWriter(4 * 22 + 13);
  payloads.forEach((payload, slot) => writer.write(slot, 2 ** 40 + slot, 7, payload));
  const sound = [...readFrames(writer.bytes).values()];
  expect(sound).toEqual(
    payloads.map((payload, slot) => ({ slot, sequence: 2 ** 40 + slot, route: 7, payload })),
  );
  const owners = payloads.flatMap((payload, slot) => range(22 + payload.length).map(() => slot));
  for (const bit of range(owners.length * 8)) {
    const damaged = Buffer.from(writer.bytes);
    damaged[bit >> 3] ^= 1 << (bit & 7);
    expect([...readFrames(damaged).values()]).toEqual(sound.toSpliced(owners[bit >> 3], 1));
  }
});

describe('damage in a table', () => {
  beforeEach(() => fill().then(toTable));

  it('to a record is reported once, without its content, and the rest is replayed', async () => {
    flip('.ldb', (content) => content.indexOf(name(777)));
    expect(await scratch.pending()).toEqual(without(777, 778));
    expect(await scratch.pending()).toEqual(without(777, 778));
    expect(scratch.logged).toEqual([line('skipped 1 damaged record of the journal')]);
    expect(scratch.logged[0]).not.toContain('777>');
  });

  it.each([
    ["an entry's header", () => 0, 100],
    ["a key's letter, which hides those after it", (content) => content.indexOf('s/0'), 200],
    ['a key, making it that of another', (content) => content.indexOf('/064') - 1, 200],
    ['the index', (content) => content.length - 100, 100],
  ])('to %s has the journal rebuilt, and the old files kept', async (_, where, mostLost) => {
    flip('.ldb', where);
    const pending = await scratch.pending();
    expect(pending.length).toBeGreaterThanOrEqual(all.length - mostLost);
    expect(pending).toEqual(all.filter((text) => pending.includes(text)));
    const [, kept] = /was rebuilt .* are in (.*)\.$/.exec(scratch.logged[0]);
    expect(existsSync(join(kept, 'records/CURRENT'))).toBe(true);

    scratch.logged = [];
    expect(await scratch.pending()).toEqual(pending);
    expect(scratch.logged).toEqual([]);
  });
});

describe("damage to LevelDB's own files", () => {
  beforeEach(() => fill().then(toTable));

  it.each([
    ['CURRENT is missing', () => rmSync(scratch.files('CURRENT')[0])],
    [
      'the MANIFEST is overwritten',
      () => {
        const file = scratch.files().find((path) => path.includes('MANIFEST'));
        writeFileSync(file, 'x'.repeat(100));
      },
    ],
  ])('loses nothing when %s', async (_, damage) => {
    damage();
    expect(await scratch.pending()).toEqual(all);
    expect(scratch.logged).toEqual([line('was rebuilt')]);
  });

  it('is reported when a table is missing', async () => {
    rmSync(scratch.files('.ldb')[0]);
    expect(await scratch.pending()).toEqual([]);
    expect(scratch.logged).toEqual([line('Items may be missing')]);
  });

  it.each([
    ['one byte, and nothing is lost', (size) => size - 1, all],
    ['its whole footer', (size) => size - 48, []],
    ['half', (size) => size >> 1, []],
    ['all of its bytes', () => 0, []],
  ])('is salvaged when a table lacks %s', async (_, sizeAfter, left) => {
    await scratch.write((session) => session.append(0, bytes('later')));
    const [table] = scratch.files('.ldb').sort();
    truncateSync(table, sizeAfter(readFileSync(table).length));
    expect(await scratch.pending()).toEqual([...left, 'later']);
    expect(await scratch.pending()).toEqual([...left, 'later']);
    expect(scratch.logged).toEqual([line('Items may be missing')]);
  });

  it('does not matter in the lock', async () => {
    writeFileSync(join(scratch.directory, 'lock/CURRENT'), 'torn');
    expect(await scratch.pending()).toEqual(all);
  });

  it('survives a crash in the last step of a rebuild', async () => {
    renameSync(join(scratch.directory, 'records'), join(scratch.directory, 'records.rebuilt'));
    expect(await scratch.pending()).toEqual(all);
  });
});

describe('damage in the log', () => {
  beforeEach(fill);

  it('costs the commits in the rest of its 32 KiB block, and is reported', async () => {
    flip('.log', (content) => content.indexOf(name(450)));
    expect(await scratch.pending()).toEqual(without(400, 700));
    expect(scratch.logged).toEqual([expect.stringMatching(/skipped \d+ damaged log bytes/)]);
  });

  it('is no damage when the last commit is cut short, as by a crash', async () => {
    const [file] = scratch.files('.log');
    truncateSync(file, readFileSync(file).indexOf(name(1950)));
    expect(await scratch.pending()).toEqual(without(1900, 2000));
    expect(scratch.logged).toEqual([]);
  });
});

describe('notes', () => {
  beforeEach(() =>
    scratch.write(async (session) => {
      const ids = [...'abcde'].map((text) => session.append(0, bytes(text)));
      await session.sync();
      session.remove([ids[0]]);
      session.replace(ids[1], bytes('B'));
      session.seal(sealOf('s'), [ids[2]]);
      session.park(ids[3], parkingOf('e'));
    }),
  );

  it('that are damaged cost repeats, never a record or its newer value', async () => {
    await edit(async (database, keys) => {
      for (const key of keys) if (key < 's') await database.put(key, bytes('garbage'));
    });
    expect(await scratch.pending()).toEqual([...'aBcde']);
    expect(await scratch.pending()).toEqual([...'aBcde']);
    expect(scratch.logged).toEqual([line('skipped 3 damaged notes')]);
  });

  it('whose segments are lost do not apply to new records', async () => {
    await edit(async (database, keys) => {
      for (const key of keys) if (key > 's') await database.del(key);
    });
    await scratch.write((session) => [...'vwxyz'].map((text) => session.append(0, bytes(text))));
    const groups = await readAll(scratch.open());
    expect(groups.map(({ seal, records }) => [seal, records.map(textOf)])).toEqual([
      [undefined, [...'vwxyz']],
    ]);
  });
});
