// Packs the library and uses it as people will: from apps outside this checkout.
// Usage: node scripts/check-package.mjs [parts, by default all]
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
const ALERTS = 'prometheus/alerts.yml';
const scratch = mkdtempSync(join(tmpdir(), 'package-check-'));

function run(cwd, command, ...args) {
  console.log(`\n$ ${command} ${args.join(' ')}`);
  execFileSync(command, args, { cwd, stdio: 'inherit' });
}

function copyApp(fixture) {
  const app = mkdtempSync(join(scratch, `${fixture}-`));
  cpSync(join('test/package', fixture), app, { recursive: true });
  cpSync('test/package/shared', join(app, 'src'), { recursive: true });
  return app;
}

function makeApp(fixture, tarball) {
  const app = copyApp(fixture);
  run(app, 'npm', 'install', tarball);
  const present = Object.keys(peerDependenciesMeta).filter((peer) =>
    existsSync(join(app, 'node_modules', peer)),
  );
  if (present.length > 0) throw new Error(`Optional peers were installed: ${present.join(', ')}`);
  run(app, 'cmp', join('node_modules', name, ALERTS), resolve(ALERTS));
  return app;
}

/** The sinks import none of these, but must accept their types and their objects. */
const SINK_CLIENTS = ['@clickhouse/client', 'mongodb', 'mongoose'];
const OLD_SINK_CLIENTS = ['@clickhouse/client@1.4', 'mongodb@6', 'mongoose@8'];

const ADAPTER_PEERS = [
  '@opentelemetry/api',
  'bullmq@6',
  'classic-level@3',
  'ioredis',
  'msgpackr@2',
];

/** What an app may have for its own use. All but ioredis 4 also serve this package. */
const OLD_PEERS = [
  '@nestjs/schedule@5',
  '@opentelemetry/api@1.8',
  'bullmq@5',
  'classic-level@2',
  'cron@3',
  'ioredis@4',
  'msgpackr@1',
];

function checkApp(fixture, tarball, nestPeers) {
  const app = makeApp(fixture, tarball);
  run(app, 'npm', 'test');
  run(app, 'npm', 'run', 'test:bundles');
  run(app, 'npm', 'install', ...nestPeers, ...ADAPTER_PEERS, ...SINK_CLIENTS);
  run(app, 'npm', 'run', 'test:peers');
  run(
    app,
    'npx',
    '--no',
    name,
    'journal',
    join(process.cwd(), 'test/journal/fixtures/format-2/map'),
  );
  run(app, 'npm', 'run', 'test:bundles', '--', '--with-cron');
}

const PARTS = {
  manifest(tarball) {
    run('.', 'npx', 'publint', 'run', '--strict', tarball);
    run('.', 'npx', 'attw', tarball);
  },
  esm: (tarball) => checkApp('nest12-esm', tarball, ['@nestjs/terminus@12', '@nestjs/schedule@12']),
  cjs: (tarball) => checkApp('nest11-cjs', tarball, ['@nestjs/terminus@11', '@nestjs/schedule@6']),
  'old-peers'(tarball) {
    const app = copyApp('nest11-cjs');
    run(app, 'npm', 'install', ...OLD_PEERS);
    run(app, 'npm', 'install', tarball);
    run(app, 'npm', 'test');
    run(app, 'npm', 'install', '@nestjs/terminus@11', 'ioredis@5', ...OLD_SINK_CLIENTS);
    run(app, 'npm', 'run', 'test:peers');
  },
  git() {
    const app = join(scratch, 'from-git');
    mkdirSync(app);
    run(app, 'npm', 'init', '--yes', '--silent');
    run(app, 'npm', 'install', `git+${pathToFileURL(resolve('.'))}`);
    run(app, 'node', '--eval', `require('${name}').PartitionedBufferModule.forRoot()`);
  },
};

try {
  const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS);
  const unknown = chosen.find((part) => !Object.hasOwn(PARTS, part));
  if (unknown) throw new Error(`No part is named ${unknown}: ${Object.keys(PARTS).join(', ')}.`);
  run('.', 'npm', 'pack', '--silent', '--pack-destination', scratch);
  const tarball = join(scratch, readdirSync(scratch)[0]);
  for (const part of chosen) PARTS[part](tarball);
  console.log('\nThe package works in every way that was tried.');
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
