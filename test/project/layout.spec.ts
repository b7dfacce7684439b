import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

describe('the import rule', () => {
  it('names each import that goes the wrong way, and no other', () => {
    const root = mkdtempSync(join(tmpdir(), 'layout-'));
    const files = {
      'core/fine.ts': "import '../flow/index.js'; import './deep/nest.js'; import 'node:os';",
      'core/deep/nest.ts': "import type { Type } from '@nestjs/common/interfaces';",
      'flow/up.ts': "export * from '../core/index.js';",
      'nest/peer.ts': "const terminus = import('@nestjs/terminus');",
      'stray/file.ts': '',
    };
    for (const [file, text] of Object.entries(files)) {
      mkdirSync(dirname(join(root, file)), { recursive: true });
      writeFileSync(join(root, file), text);
    }
    const script = join(__dirname, '../../scripts/check-layout.mjs');
    const { status, stdout } = spawnSync(process.execPath, [script, root], { encoding: 'utf8' });
    rmSync(root, { recursive: true });
    expect(status).toBe(1);
    expect(stdout.trim().split('\n').sort()).toEqual([
      'core/deep/nest.ts: core must not import @nestjs/common',
      'flow/up.ts: flow must not import core',
      'nest/peer.ts: nest must not import @nestjs/terminus',
      'stray/file.ts: stray has no place in the layout',
    ]);
  });
});
