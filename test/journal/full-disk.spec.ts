import { spawnSync } from 'node:child_process';
import { describeWith } from '../support/describe-with.js';
import { startChild } from './support/children.js';
import { range, useScratch } from './support/scratch.js';

const scratch = useScratch();
const hasPrlimit = spawnSync('prlimit', ['--version']).status === 0;

async function run(ending) {
  const child = startChild(scratch, 'full-disk.js', [scratch.directory, ending]);
  const seen = await child.message();
  await child.exited;
  const replayed = (await scratch.replay()).map(({ n }) => n);
  return { ...seen, replayed, all: range(seen.acknowledged.length + seen.refused.length) };
}

describeWith(
  'prlimit',
  hasPrlimit,
  'apt-get install util-linux',
)('a disk with no room', () => {
  it('rejects those who wait, says why, and has all after a recovery and a crash', async () => {
    const seen = await run('crash');
    const error = { code: 'BUFFER_JOURNAL_IO', message: expect.stringContaining('File too large') };
    expect(seen.errors).toEqual([error, error, error, error]);
    expect(seen.whileFull.error).toBe('JournalError BUFFER_JOURNAL_IO');
    expect(seen.logged).toEqual([expect.stringMatching(/journal failed .*File too large/)]);
    expect(seen.afterwards).toEqual({ replaying: false });
    expect(seen.replayed).toEqual(seen.all);
    expect(scratch.logged).toEqual([]);
  });

  it('delivers everything once there is room again', async () => {
    const seen = await run('flush');
    expect(seen.delivered).toEqual(seen.all);
  });

  it('keeps what was acknowledged, and dead-letters the rest, at a stop while it is full', async () => {
    const seen = await run('stop');
    expect(seen.acknowledged.length).toBeGreaterThan(5);
    expect(seen.delivered).toEqual([]);
    expect(seen.replayed).toEqual(seen.acknowledged);
    expect(seen.dead).toEqual(expect.arrayContaining(seen.refused));
  });
});
