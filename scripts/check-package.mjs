// Packs the library and uses it as people will: from apps outside this checkout.
import { execFileSync } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

const { name, peerDependenciesMeta } = JSON.parse(readFileSync('package.json', 'utf8'));
const scratch = mkdtempSync(join(tmpdir(), 'package-check-'));

function run(cwd, command, ...args) {
  console.log(`\n$ ${command} ${args.join(' ')}`);
  execFileSync(command, args, { cwd, stdio: 'inherit' });
}

function makeApp(fixture, tarball) {
  const app = join(scratch, fixture);
  cpSync(join('test/package', fixture), app, { recursive: true });
  cpSync('test/package/shared', join(app, 'src'), { recursive: true });
  run(app, 'npm', 'install', tarball);
  const present = Object.keys(peerDependenciesMeta).filter((peer) =>
    existsSync(join(app, 'node_modules', peer)),
  );
  if (present.length > 0) throw new Error(`Optional peers were installed: ${present.join(', ')}`);
  return app;
}

const ADAPTER_PEERS = [
  '@opentelemetry/api',
  'bullmq@6',
  'classic-level@3',
  'ioredis',
  'msgpackr@2',
];

try {
  run('.', 'npm', 'pack', '--silent', '--pack-destination', scratch);
  const tarball = join(scratch, readdirSync(scratch)[0]);
  run('.', 'npx', 'publint', 'run', '--strict', tarball);
  run('.', 'npx', 'attw', tarball);

  const esm = makeApp('nest12-esm', tarball);
  run(esm, 'npm', 'test');
  run(esm, 'npm', 'install', '@nestjs/terminus@12', '@nestjs/schedule@12', ...ADAPTER_PEERS);
  run(esm, 'npm', 'run', 'test:peers');

  const cjs = makeApp('nest11-cjs', tarball);
  run(cjs, 'npm', 'test');
  run(cjs, 'npm', 'install', '@nestjs/terminus@11', '@nestjs/schedule@6', ...ADAPTER_PEERS);
  run(cjs, 'npm', 'run', 'test:peers');

  const fromGit = join(scratch, 'from-git');
  mkdirSync(fromGit);
  run(fromGit, 'npm', 'init', '--yes', '--silent');
  run(fromGit, 'npm', 'install', `git+${pathToFileURL(resolve('.'))}`);
  run(fromGit, 'node', '--eval', `require('${name}').PartitionedBufferModule.forRoot()`);
  console.log('\nThe package works in every way that was tried.');
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
