// Runs the transport's tests on the oldest BullMQ and ioredis that it accepts, in a copy of the
// project. Arguments go to jest. It needs a build.
import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { releasedBuild, RELEASES } from '../test/support/released.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const peers = readFileSync(join(root, 'lib/bullmq/peers.ts'), 'utf8');
const oldest = [...peers.matchAll(/name: '(\w+)', oldest: '([\d.]+)'/g)].map(
  ([, name, version]) => `${name}@${version}`,
);
if (oldest.length !== 2) throw new Error('lib/bullmq/peers.ts does not name two oldest versions.');

const outer = mkdtempSync(join(tmpdir(), 'buffer-oldest-'));
const copy = join(outer, 'project');
try {
  mkdirSync(copy);
  const install = ['install', '--prefix', copy, '--no-save', '--no-audit', '--no-fund', ...oldest];
  execFileSync('npm', install, { stdio: 'inherit' });
  // Every other package is found one folder up.
  symlinkSync(join(root, 'node_modules'), join(outer, 'node_modules'));
  // The released builds keep this checkout's BullMQ, so two major versions share a Redis.
  for (const commit of RELEASES) releasedBuild(commit);
  symlinkSync(join(root, '.tmp'), join(copy, '.tmp'));
  const paths = ['package.json', 'jest.config.js', 'lib', 'dist', 'test/bullmq', 'test/support'];
  for (const path of paths) cpSync(join(root, path), join(copy, path), { recursive: true });

  console.log(`Testing the transport on ${oldest.join(' and ')}.`);
  const jest = [join(root, 'node_modules/jest/bin/jest.js'), ...process.argv.slice(2)];
  process.exitCode = spawnSync(process.execPath, jest, { cwd: copy, stdio: 'inherit' }).status ?? 1;
} finally {
  rmSync(outer, { recursive: true, force: true });
}
