import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { copyPackage, ROOT } from './projects.js';

const folder = mkdtempSync(join(tmpdir(), 'old peers (a path)-'));
const placeOf = (name) => join(folder, 'node_modules', name);

/** A package with this version, and only the names that @opentelemetry/api 1.0 has. */
function install(name, version) {
  mkdirSync(placeOf(name), { recursive: true });
  const names = ['context', 'diag', 'ROOT_CONTEXT', 'SpanKind', 'SpanStatusCode', 'trace'];
  const manifest = { name, version, exports: './index.js' };
  writeFileSync(join(placeOf(name), 'package.json'), JSON.stringify(manifest));
  writeFileSync(join(placeOf(name), 'index.js'), names.map((n) => `exports.${n} = {};`).join(''));
}

function outcomeOf(build, path, use = '() => {}') {
  const script = `import('./dist/${build}/${path}.js').then(${use}).then(
    () => console.log('loaded'), (error) => console.log(error.code, error.message))`;
  return spawnSync(process.execPath, ['-e', script], { cwd: folder, encoding: 'utf8' }).stdout;
}

beforeAll(() => {
  copyPackage(folder);
  for (const name of ['@nestjs/common', '@nestjs/core', 'reflect-metadata', 'rxjs']) {
    mkdirSync(dirname(placeOf(name)), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules', name), placeOf(name), 'junction');
  }
});
afterAll(() => rmSync(folder, { recursive: true, force: true }));

it('takes any version of an optional peer at install', () => {
  const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const ranges = Object.keys(manifest.peerDependenciesMeta).map(
    (name) => manifest.peerDependencies[name],
  );
  expect(new Set(ranges)).toEqual(new Set(['*']));
});

describe.each(['esm', 'cjs'])('a peer that is too old, in the %s build', (build) => {
  it.each([
    ['health', '@nestjs/terminus', '9.2.2', '11.0.0'],
    ['otel', '@opentelemetry/api', '1.2.0', '1.3.0'],
  ])('fails the import of /%s, and names the fix', (entry, name, version, oldest) => {
    install(name, version);

    expect(outcomeOf(build, `${entry}/index`)).toBe(
      `BUFFER_MISSING_PEER nestjs-partitioned-buffer/${entry} needs ${name} ${oldest} or later, ` +
        `but ${version} is installed. Run: npm install "${name}@>=${oldest}"\n`,
    );
  });

  it('fails flushOn.cron', () => {
    install('cron', '2.4.4');
    const use = "({ CronTrigger }) => CronTrigger.create('views', '* * * * *')";

    expect(outcomeOf(build, 'nest/registry/cron-trigger', use)).toMatch(
      /^BUFFER_MISSING_PEER Buffer "views" has flushOn.cron, which needs cron 3.0.0 or later/,
    );
  });

  it.each(['1.3.0', '1.10.0', undefined])('is not version %s', (version) => {
    install('@opentelemetry/api', version);

    expect(outcomeOf(build, 'otel/index')).toBe('loaded\n');
  });
});
