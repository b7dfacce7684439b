import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { Child } from '../support/child.js';
import { copyPackage, onNest, ROOT } from './projects.js';

const FIXTURES = join(__dirname, 'fixtures');
const installed = (path) => realpathSync(join(ROOT, 'node_modules', path));

describe.each([
  [11, 'up'],
  [12, 'degraded'],
])('with the peers of Nest %i', (major, statusWithParkedLetters) => {
  const run = onNest(major, FIXTURES);

  it('cron, health and overlapping closes work', async () => {
    const child = run('features.cjs');
    expect(await child.waitFor('done')).toMatchObject({
      trigger: 'cron',
      jobs: ['partitioned-buffer:default'],
      health: { status: statusWithParkedLetters, message: expect.stringContaining('1 parked') },
      state: 'stopped',
    });
    expect(await child.exited).toEqual({ code: 0, signal: null });
  });

  it('a script with a cron trigger delivers and exits by itself', async () => {
    const child = run('script.js', { flushOn: { cron: '0 0 1 1 *' } });
    expect(await child.exited).toEqual({ code: 0, signal: null });
    expect(child.events).toEqual([{ event: 'delivered', batch: ['item'] }]);
  });

  if (major === 11) {
    it('cron works under jest, where import() throws', async () => {
      const config = JSON.stringify({ testRegex: 'test\\.cjs$', transform: {}, watchman: false });
      const args = [installed('jest/bin/jest.js'), '--config', config];
      const { status, stderr } = spawnSync(process.execPath, args, { cwd: run.folder() });
      expect([status, String(stderr)]).toEqual([0, expect.stringContaining('1 passed')]);
    }, 60_000);
  }
});

describe('with no optional peer installed', () => {
  const folder = mkdtempSync(join(tmpdir(), 'buffer-bare-'));
  const node = (...args) => spawnSync(process.execPath, args, { cwd: folder, encoding: 'utf8' });

  beforeAll(() => {
    copyPackage(folder);
    cpSync(FIXTURES, folder, { recursive: true });
    for (const name of ['usage.mts', 'usage.cts']) {
      cpSync(join(__dirname, 'types/usage.ts'), join(folder, name));
    }
    for (const name of [
      '@nestjs/common',
      '@nestjs/core',
      '@types/node',
      'reflect-metadata',
      'rxjs',
    ]) {
      const link = join(folder, 'node_modules', name);
      mkdirSync(dirname(link), { recursive: true });
      symlinkSync(installed(name), link, 'junction');
    }
  });
  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  async function eventsOfScript(options) {
    const child = new Child(join(folder, 'script.js'), [JSON.stringify(options)]);
    await child.exited;
    return child.events;
  }

  it('an app runs', async () => {
    expect(await eventsOfScript({})).toEqual([{ event: 'delivered', batch: ['item'] }]);
  });

  it('the CommonJS build loads', () => {
    const { stdout } = node('-p', "require('./dist/cjs').PartitionedBufferModule.name");
    expect(stdout).toBe('PartitionedBufferModule\n');
  });

  it('flushOn.cron fails the boot, and says what to install', async () => {
    expect(await eventsOfScript({ flushOn: { cron: '* * * * *' } })).toMatchObject([
      { code: 'BUFFER_MISSING_PEER', message: expect.stringContaining('install @nestjs/schedule') },
    ]);
  });

  it('the types compile in both formats, and refuse each marked line', () => {
    const flags = '--noEmit --strict --experimentalDecorators --module nodenext --types node';
    const args = `${flags} --target es2022 usage.mts usage.cts`.split(' ');
    const { status, stdout } = node(installed('typescript/bin/tsc'), ...args);
    expect({ status, stdout }).toEqual({ status: 0, stdout: '' });
  }, 120_000);
});
