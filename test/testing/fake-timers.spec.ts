import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';

it("passes a user's suite under fake timers, and jest exits by itself with no open handle", async () => {
  const config = join(__dirname, 'fixtures/jest.config.js');
  const args = [require.resolve('jest/bin/jest'), '-c', config, '--detectOpenHandles', '--json'];

  const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 170_000 });

  expect(JSON.parse(stdout)).toMatchObject({
    numPassedTests: 4,
    numFailedTests: 0,
    openHandles: [],
  });
}, 180_000);
