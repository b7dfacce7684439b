import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { msgpackCodec } from '../../lib/journal/index.js';
import { bin } from '../../package.json';
import { bytes, contentsOf, parkingOf, sealOf, useScratch } from './support/scratch.js';

const scratch = useScratch();
const script = join(__dirname, '../..', bin['nestjs-partitioned-buffer']);
const { encode } = msgpackCodec({
  types: [{ name: 'URL', class: URL, encode: String, decode: (href) => new URL(href) }],
});

async function run(...args) {
  const TMPDIR = join(scratch.root, 'tmp');
  mkdirSync(TMPDIR, { recursive: true });
  const result = await new Promise((resolve) => {
    execFile(process.execPath, [script, ...args], { env: { TMPDIR } }, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr }),
    );
  });
  expect(readdirSync(TMPDIR)).toEqual([]);
  return result;
}

async function exported() {
  const { code, stdout, stderr } = await run('journal', scratch.directory, '--export');
  expect([code, stderr]).toEqual([0, '']);
  return stdout
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));
}

it('sums up and exports a journal that is in use, and changes none of its files', async () => {
  const session = scratch.open();
  const error = Object.assign(new Error('Bad row.'), { code: '23505' });
  session.park(session.append(0, encode('bad')), parkingOf(error, { batch: { id: 'p' } }));
  session.seal(sealOf('s'), [session.append(0, encode(1), 'eu')]);
  const rich = [
    2n,
    new Date(0),
    new Map([[NaN, new Set([undefined])]]),
    Buffer.of(1),
    new URL('a:b'),
  ];
  session.append(0, encode({ rich }));
  await session.sync();
  await session.opened;
  const data = () => contentsOf(scratch.directory).filter(([path]) => !path.endsWith('reserve'));
  const before = data();

  const { stdout } = await run('journal', scratch.directory);
  expect(stdout).toMatch(/"test", a queue[^]*2 items[^]*1 that may[^]*1 dead letter/);
  expect(stdout).toContain('exhausted: Error 23505 (1)');
  expect(stdout).not.toContain('Bad row');
  expect(await exported()).toEqual([
    {
      state: 'parked',
      batchId: 'p',
      item: 'bad',
      reason: 'exhausted',
      attempts: 2,
      error: { name: 'Error', message: 'Bad row.', code: '23505' },
    },
    { state: 'pending', batchId: 's', group: 'eu', item: 1 },
    {
      state: 'pending',
      item: {
        rich: [
          { $bigint: '2' },
          { $date: '1970-01-01T00:00:00.000Z' },
          { $map: [[{ $number: 'NaN' }, { $set: [{ $undefined: true }] }]] },
          { $base64: 'AQ==' },
          { $URL: 'a:b' },
        ],
      },
    },
  ]);
  expect(data()).toEqual(before);
});

it("exports each journal of a shared directory, and another codec's records as bytes", async () => {
  const codecs = [undefined, { id: 'text', encode: bytes, decode: String }];
  for (const codec of codecs) {
    const session = scratch.open({ shared: true, codec });
    session.append(0, bytes('1'));
    await Promise.all([session.opened, session.sync()]);
  }
  expect(await exported()).toEqual([
    { journal: 'worker-0', state: 'pending', item: 49 },
    { journal: 'worker-1', state: 'pending', codec: 'text', base64: 'MQ==' },
  ]);
});

it('reads format 1 without migrating it, and says when some of it is damaged', async () => {
  cpSync(join(__dirname, 'fixtures/format-1/counter'), scratch.directory, { recursive: true });
  const before = contentsOf(scratch.directory);
  expect((await exported()).map(({ item }) => item.count)).toEqual([1, 3, 2.5]);
  expect(contentsOf(scratch.directory)).toEqual(before);
  rmSync(scratch.files('.ldb')[0]);
  expect(await run('journal', scratch.directory)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`${scratch.directory} had damaged files`),
  });
});

it.each([
  [['journal'], 2, 'Usage:'],
  [['journal', '.', '--exprot'], 2, "Unknown option '--exprot'"],
  [['journal', __dirname], 1, 'is not a journal'],
])('refuses %j', async (args, code, said) => {
  expect(await run(...args)).toEqual({ code, stdout: '', stderr: expect.stringContaining(said) });
});
