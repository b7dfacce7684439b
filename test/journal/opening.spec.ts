import { execFile } from 'node:child_process';
import { readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { BufferError, MapBuffer, QueueBuffer } from '../../lib/core/index.js';
import { JournalError, levelJournal } from '../../lib/journal/index.js';
import { startChild } from './support/children.js';
import { bytes, useScratch } from './support/scratch.js';

const scratch = useScratch();
const manifest = () => join(scratch.directory, 'journal.json');
const refusal = (code, reason) => ({ code, message: expect.stringContaining(reason) });
const holder = () => startChild(scratch, 'holder.js', [scratch.directory]);

describe('levelJournal', () => {
  it.each([
    [undefined, 'directory is required'],
    [{ directory: ' ' }, 'directory must be a string that is not blank'],
    [{ directory: 'a', codec: JSON }, 'codec must be an object with encode and decode methods'],
    [{ directory: 'a', sync: false }, 'sync is not an option'],
  ])('refuses the options %j', (options, rule) => {
    expect(() => levelJournal(options)).toThrow(`levelJournal: ${rule}`);
  });

  it('serves one buffer after another', async () => {
    const journal = levelJournal({ directory: join(scratch.directory, 'not/yet/there') });
    for (const item of ['a', 'b']) {
      const buffer = scratch.buffer(QueueBuffer, { journal });
      buffer.push(item);
      await buffer.stop();
      expect(buffer.delivered).toEqual([item]);
    }
  });
});

describe('a buffer refuses to start', () => {
  it('while another process has the directory, and starts once that is killed', async () => {
    const other = holder();
    expect(await other.message()).toBe('open');
    const error = await scratch
      .buffer(QueueBuffer, { name: 'views' })
      .ready()
      .catch((error) => error);
    expect(error).toBeInstanceOf(JournalError);
    expect(error).toBeInstanceOf(BufferError);
    expect(error).toMatchObject({
      ...refusal('BUFFER_JOURNAL_IN_USE', `${scratch.directory} is in use by another process`),
      buffer: 'views',
      directory: scratch.directory,
    });
    await other.kill();
    await scratch.buffer(QueueBuffer).ready();
  });

  it('while another buffer has it by any path, and that one keeps its lock', async () => {
    await scratch.open().opened;
    const link = join(scratch.root, 'link');
    symlinkSync(scratch.directory, link);
    for (const directory of [scratch.directory, link]) {
      const second = scratch.open({ directory });
      await expect(second.opened).rejects.toMatchObject(
        refusal('BUFFER_JOURNAL_IN_USE', 'another buffer of this process'),
      );
      await second.close();
    }
    expect(await holder().message()).toBe('BUFFER_JOURNAL_IN_USE');
  });

  it('on the journal of another kind, which it leaves as it is', async () => {
    await scratch.write((session) => session.append(0, bytes('a')));
    await expect(scratch.buffer(MapBuffer).ready()).rejects.toMatchObject(
      refusal('BUFFER_JOURNAL_WRONG_TYPE', 'belongs to a queue, and this buffer is a map'),
    );
    expect(await scratch.pending()).toEqual(['a']);
  });

  it('on a newer format, whose records it does not touch', async () => {
    await scratch.write((session) => session.append(0, bytes('a')));
    writeFileSync(manifest(), '{"format":3}');
    const contents = () => scratch.files().map((file) => [file, readFileSync(file, 'hex')]);
    const before = contents();
    await expect(scratch.buffer(QueueBuffer).ready()).rejects.toMatchObject(
      refusal('BUFFER_JOURNAL_NEWER_FORMAT', 'has format 3, and this release reads up to 2'),
    );
    expect(contents()).toEqual(before);
  });

  it.each([
    ['cannot be read', () => writeFileSync(manifest(), '{"form')],
    ['has lost its journal.json', () => rmSync(manifest())],
  ])('with a manifest that %s', async (reason, damage) => {
    await scratch.write(() => undefined);
    damage();
    await expect(scratch.open().opened).rejects.toMatchObject(
      refusal('BUFFER_JOURNAL_DAMAGED', reason),
    );
  });

  it('where no directory can be made, and hands back what was written meanwhile', async () => {
    writeFileSync(scratch.directory, '');
    const onDeadLetter = jest.fn();
    const buffer = scratch.buffer(QueueBuffer, { onDeadLetter });
    const expected = refusal('BUFFER_JOURNAL_IO', 'could not be opened (EEXIST');
    await expect(buffer.pushAsync('a', { until: 'durable' })).rejects.toMatchObject(expected);
    await expect(buffer.ready()).rejects.toMatchObject(expected);
    await buffer.stop();
    expect(onDeadLetter.mock.calls).toMatchObject([[[{ item: 'a', reason: 'shutdown' }]]]);
  });
});

it('lets a script that writes and ends deliver, exit and leave nothing pending', async () => {
  const script = startChild(scratch, 'script.js', [scratch.directory]);
  expect(await script.message()).toEqual([1, 2, 3]);
  expect(await script.exited).toEqual([0, null]);
  expect(await scratch.pending()).toEqual([]);
});

it.each([
  [[], '3 items undelivered. Its journal has them, for the next start.'],
  [
    ['a', 'd'],
    '4 items undelivered. Its journal had yet to sync the last 2 writes, which may be lost.',
  ],
])('says at process.exit() whether it has every write (%j)', async (lateKeys, line) => {
  const args = [join(__dirname, 'children/exits.js'), scratch.directory, ...lateKeys];
  const { stderr } = await promisify(execFile)(process.execPath, args);
  expect(stderr).toContain(`Buffer "prices": the process exits with ${line}`);
});
