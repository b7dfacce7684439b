import { cpSync, existsSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { QueueBuffer } from '../../lib/core/index.js';
import { eventually } from '../support/eventually.js';
import { range, useScratch } from './support/scratch.js';

const scratch = useScratch();
const durable = { until: 'durable' };
const remove = (path) => rmSync(path, { recursive: true });

describe('a journal whose directory', () => {
  it.each([
    ['is deleted', remove],
    ['is moved', (directory) => renameSync(directory, `${directory}-moved`)],
    ['loses its database', (directory) => remove(join(directory, 'records'))],
    ['has its database emptied', () => scratch.files().forEach(remove)],
    [
      'is replaced by a copy',
      (directory) => {
        cpSync(directory, `${directory}-copy`, { recursive: true });
        remove(directory);
        renameSync(`${directory}-copy`, directory);
      },
    ],
  ])('%s has every item safe before the next write is durable', async (_, spoil) => {
    // Enough for tables, beside what is in the log.
    const items = range(60).map((n) => ({ n, text: 'x'.repeat(100_000) }));
    const buffer = scratch.buffer(QueueBuffer);
    for (const item of items) await buffer.pushAsync(item, durable);
    await buffer.engine.journal.own.store.compact('~');
    await buffer.pushAsync({ n: 60 }, durable);
    await buffer.engine.journal.own.store.reserve.settle();
    spoil(scratch.directory);
    await buffer.pushAsync({ n: 61 }, durable);
    expect(scratch.logged[0]).toContain('was deleted or moved');
    await expect(scratch.buffer(QueueBuffer).ready()).rejects.toThrow('is in use');
    scratch.crash();
    expect((await scratch.replay()).map(({ n }) => n)).toEqual(range(62));
  });

  it('is deleted while nothing is written notices by itself', async () => {
    await scratch.buffer(QueueBuffer).pushAsync('a', durable);
    remove(scratch.directory);
    await eventually(() => expect(existsSync(join(scratch.directory, 'records'))).toBe(true));
    expect(scratch.logged).toEqual([expect.stringContaining('was deleted or moved')]);
  });

  it('cannot be made again refuses durable writes until it can', async () => {
    const buffer = scratch.buffer(QueueBuffer);
    await buffer.pushAsync('a', durable);
    remove(scratch.directory);
    writeFileSync(scratch.directory, 'in the way');
    for (const item of ['b', 'c']) {
      await expect(buffer.pushAsync(item, durable)).rejects.toMatchObject({
        code: 'BUFFER_JOURNAL_IO',
      });
    }
    expect(buffer.stats().journal.error).toBeDefined();
    remove(scratch.directory);
    await buffer.pushAsync('d', durable);
    scratch.crash();
    expect(await scratch.replay()).toEqual(['a', 'b', 'c', 'd']);
  });

  it("gets another journal's files sets those aside, whole", async () => {
    const { directory } = scratch;
    const other = (scratch.directory = `${directory}-other`);
    await scratch.write((session) => session.append(0, Buffer.of(7)));
    scratch.directory = directory;
    const buffer = scratch.buffer(QueueBuffer);
    await buffer.pushAsync('a', durable);
    remove(directory);
    renameSync(other, directory);
    await buffer.pushAsync('b', durable);
    const kept = readdirSync(directory).find((name) => name.startsWith('replaced-'));
    scratch.directory = join(directory, kept);
    expect(scratch.logged[1]).toContain(scratch.directory);
    expect(await scratch.replay()).toEqual([7]);
  });
});
