import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

const ROOT = join(__dirname, '../..');

jest.setTimeout(120_000);

let project;
afterEach(() => rmSync(project, { recursive: true }));

/** Makes a project of these files, with this one's rules. */
function plant(files) {
  project = mkdtempSync(join(tmpdir(), 'layout-'));
  const manifest = { 'package.json': '{ "name": "planted", "type": "module" }' };
  for (const [file, text] of Object.entries({ ...manifest, ...files })) {
    mkdirSync(dirname(join(project, file)), { recursive: true });
    writeFileSync(join(project, file), text);
  }
  for (const rules of ['.dependency-cruiser.js', 'knip.jsonc']) {
    cpSync(join(ROOT, rules), join(project, rules));
  }
  symlinkSync(join(ROOT, 'node_modules'), join(project, 'node_modules'));
}

function run(tool, ...args) {
  const script = join(ROOT, 'node_modules/.bin', tool);
  const env = { ...process.env, NO_COLOR: '1' };
  return spawnSync(process.execPath, [script, ...args], { cwd: project, env, encoding: 'utf8' });
}

describe('the layout check', () => {
  it('names each import that goes the wrong way, and no other', () => {
    plant({
      'lib/index.ts': "import './core/index.js'; import './otel/index.js';",
      'lib/otel/index.ts': "import '@opentelemetry/api';",
      'lib/core/index.ts': "import './kinds/map/map.js'; import './model/low.js';",
      'lib/core/model/low.ts': "import '../../flow/index.js'; import 'node:os';",
      'lib/core/model/nest.ts': "import type { Type } from '@nestjs/common';",
      'lib/core/lanes/up.ts': "import type { High } from '../engine/high.js';",
      'lib/core/engine/high.ts': "import '../model/low.js'; export type High = 1;",
      'lib/core/kinds/base.ts': "import '../engine/high.js';",
      'lib/core/kinds/biased.ts': "import './map/map.js';",
      'lib/core/kinds/keyed/keyed.ts': "import '../base.js';",
      'lib/core/kinds/map/map.ts': "import '../keyed/keyed.js';",
      'lib/core/kinds/counter/counter.ts': "import '../map/map.js';",
      'lib/core/kinds/ring/ring.ts': "import '../keyed/keyed.js';",
      'lib/core/attic/file.ts': '',
      'lib/flow/index.ts': '',
      'lib/flow/up.ts': "export * from '../core/index.js';",
      'lib/nest/peer.ts': "const terminus = import('@nestjs/terminus');",
      'lib/nest/hen.ts': "import type { Egg } from './egg.js'; export type Hen = Egg[];",
      'lib/nest/egg.ts': "import type { Hen } from './hen.js'; export type Egg = Hen[];",
      'lib/postgres/index.ts': "import '../core/index.js'; import type { Pool } from 'pg';",
      'lib/stray/file.ts': '',
    });
    const { status, stdout } = run('depcruise', 'lib');
    const named = [...stdout.matchAll(/error ([\w-]+: \S+)/g)].map(([, fault]) => fault);
    expect(named.sort()).toEqual([
      'above-lanes: lib/core/lanes/up.ts',
      'another-kind: lib/core/kinds/counter/counter.ts',
      'another-kind: lib/core/kinds/ring/ring.ts',
      'no-circle: lib/nest/egg.ts',
      'no-such-floor: lib/core/attic/file.ts',
      'no-such-folder: lib/stray/file.ts',
      'not-for-core: lib/core/model/nest.ts',
      'not-for-flow: lib/flow/up.ts',
      'not-for-nest: lib/nest/peer.ts',
      'not-for-postgres: lib/postgres/index.ts',
      'not-for-the-main-entry: lib/index.ts',
      'one-kind: lib/core/kinds/biased.ts',
    ]);
    expect(status).toBeGreaterThan(0);
  });

  it('names each unused file and export, and a file that only tests use', () => {
    plant({
      'lib/index.ts': "export { used } from './core/part.js';",
      'lib/core/part.ts': 'export const used = 1; export const spare = 2; export type Spare = 3;',
      'lib/core/forgotten.ts': 'export const forgotten = 1;',
      'lib/core/tested.ts': 'export const tested = 1;',
      'test/a.child.js': "import { tested } from '../lib/core/tested.js'; console.log(tested);",
    });
    const named = (...flags) => {
      const { status, stdout } = run('knip', '--reporter', 'compact', ...flags);
      expect(status).toBe(1);
      return [...stdout.matchAll(/^lib\/\S+: (.*)$/gm)].map(([, name]) => name);
    };
    expect(named()).toEqual(['lib/core/forgotten.ts', 'spare', 'Spare']);
    expect(named('--production', '--files')).toEqual([
      'lib/core/forgotten.ts',
      'lib/core/tested.ts',
    ]);
  });
});
