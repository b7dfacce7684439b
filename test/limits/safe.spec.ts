import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';

async function run(...args) {
  const flags = [
    '--max-old-space-size=256',
    '--expose-gc',
    join(__dirname, 'safe.child.js'),
    ...args,
  ];
  return JSON.parse((await promisify(execFile)(process.execPath, flags)).stdout);
}

describe('under a heap of 256 MB', () => {
  jest.setTimeout(120_000);

  it('2,000 flushes at once wait for 1,024 partitions', async () => {
    expect(await run('flushes')).toBe(3024);
  });

  it('groups that were used once leave not even a pointer each', async () => {
    const { processed, bytesEach } = await run('groups');
    expect(processed).toBeGreaterThanOrEqual(100_000);
    expect(bytesEach).toBeLessThan(8);
  });

  it.each([
    ['queue', 'capacity'],
    ['dropping', 2e6],
    ['distinct', 'capacity'],
    ['repeated', 2e6],
  ])('a bulk write of a generator of millions ends (%s)', async (variant, result) => {
    expect(await run('bulk', variant)).toBe(result);
  });

  it.each(['queue', 'map', 'counter'])(
    'a %s of 2 KB items is full while its sink is dead or hung, and then delivers them',
    async (type) => {
      expect(await run('heap', type)).toEqual(['heap', true, 0]);
    },
  );
});
