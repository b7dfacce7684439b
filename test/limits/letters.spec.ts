import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';

it('keeps little of the errors of parked letters, and shows others the original', async () => {
  const args = ['--expose-gc', join(__dirname, 'letters.child.js')];
  const { bytes, ...seen } = JSON.parse((await promisify(execFile)(process.execPath, args)).stdout);
  expect(seen).toEqual({ parked: 5000, kept: 'Row 0 was refused.', reply: 20_000 });
  expect(bytes).toBeLessThan(7_000_000);
}, 30_000);
