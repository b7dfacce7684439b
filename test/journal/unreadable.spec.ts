import { chmodSync, mkdirSync, readdirSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { startChild } from './support/children.js';
import { bytes, contentsOf, useScratch } from './support/scratch.js';

const NOBODY = '65534';
const scratch = useScratch();

beforeEach(async () => {
  await scratch.write((session) => session.append(0, bytes('in a table')));
  await scratch.write((session) => session.append(0, bytes('in the log')));
});

it.each(['.log', '.ldb', 'CURRENT'])(
  'fails to start, and changes nothing, while its %s belongs to another user',
  async (suffix) => {
    for (const name of ['', ...readdirSync(scratch.root, { recursive: true })]) {
      chmodSync(join(scratch.root, name), 0o777);
    }
    const before = contentsOf(scratch.directory);
    const [file] = scratch.files(suffix);
    chmodSync(file, 0);
    const child = startChild(scratch, 'holder.js', [scratch.directory, NOBODY]);
    expect(await child.message()).toBe('BUFFER_JOURNAL_IO');
    chmodSync(file, 0o666);
    expect(contentsOf(scratch.directory)).toEqual(before);
    expect(await scratch.pending()).toEqual(['in a table', 'in the log']);
  },
);

it.each([
  ['a link to a volume that is not mounted', (log) => symlinkSync('/nowhere/at/all', log)],
  ['something that opens but gives no bytes', (log) => mkdirSync(log)],
])('fails to start while its log is %s', async (_, replace) => {
  const [log] = scratch.files('.log');
  renameSync(log, join(scratch.root, 'kept'));
  replace(log);
  await expect(scratch.open().opened).rejects.toMatchObject({ code: 'BUFFER_JOURNAL_IO' });
  rmSync(log, { recursive: true });
  renameSync(join(scratch.root, 'kept'), log);
  expect(await scratch.pending()).toEqual(['in a table', 'in the log']);
});
