import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';

async function run(job) {
  const child = join(__dirname, 'heap.child.js');
  const flags = ['--max-old-space-size=256', '--expose-gc', child, JSON.stringify(job)];
  return JSON.parse((await promisify(execFile)(process.execPath, flags)).stdout);
}

describe('a Dispenser under a heap of 256 MB', () => {
  jest.setTimeout(120_000);

  it.each([
    ['heap', { bytes: 2000 }],
    ['heap', { bytes: 1e6, subscriber: 'hangs', yields: false }],
    ['dropped', { bytes: 50_000, options: { overflow: 'dropOldest' } }],
  ])('is full, with appends ending as %s, until it has delivered: %j', async (ending, job) => {
    const lines =
      ending === 'heap' ? [] : ["the heap is nearly full and overflow is 'dropOldest'."];
    const result = await run(job);
    expect(result).toMatchObject({ ending, full: true, lost: 0, then: 'taken', lines });
    expect(result.processed * job.bytes).toBeGreaterThan(100e6);
  });

  it('takes every event that it can pass on, though the app fills the heap', async () => {
    const result = await run({ bytes: 2000, subscriber: 'works', ballast: 220 });
    expect(result).toMatchObject({ ending: 'taken', full: false, lost: 0 });
  });

  it('goes on to its capacity with heapLimit: false', async () => {
    const options = { heapLimit: false, capacity: 225 };
    expect(await run({ bytes: 2 ** 20, options })).toMatchObject({ ending: 'capacity' });
  });
});
