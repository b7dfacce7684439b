import { readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { transformSync } from '@swc/core';
import { QueueBuffer } from '../../lib/core/index.js';
import { levelJournal } from '../../lib/journal/index.js';
import { useScratch } from './support/scratch.js';

const scratch = useScratch();

/** Loads the guide's definition anew, as each spec does, and gives its journal's directory. */
function loadGuide(env) {
  const guide = readFileSync(join(__dirname, '../../docs/guide.md'), 'utf8');
  const [, source] = /^## A crash[^]*?^```ts\n([^]*?)^```$/m.exec(guide);
  const jsc = { parser: { syntax: 'typescript' }, target: 'es2022' };
  const { code } = transformSync(source, { jsc, module: { type: 'commonjs' } });
  const library = { defineQueue: (options) => options, levelJournal: (options) => options };
  const load = (name) => (name.startsWith('node:') ? jest.requireActual(name) : library);
  const exported = {};
  new Function('require', 'exports', 'process', code)(load, exported, { env });
  return exported.Views.journal.directory;
}

describe("the guide's journal", () => {
  it.each([
    ['Jest and Vitest', { NODE_ENV: 'test' }],
    ["Node's runner", { NODE_TEST_CONTEXT: 'child-v8' }],
  ])('has a directory for each spec under %s', async (_, env) => {
    for (const directory of [loadGuide(env), loadGuide(env)]) {
      expect(dirname(directory)).toBe(tmpdir());
      const buffer = scratch.buffer(QueueBuffer, { journal: levelJournal({ directory }) });
      scratch.cleanups.push(() => buffer.stop().then(() => rmSync(directory, { recursive: true })));
      await buffer.ready();
    }
  });

  it('keeps its place otherwise', () => {
    expect(loadGuide({})).toBe('data/views');
  });
});

it('a directory that is in use says what to do in a test', async () => {
  await scratch.buffer(QueueBuffer).ready();
  await expect(scratch.buffer(QueueBuffer).ready()).rejects.toThrow(
    /In a test, .* temporary directory .*createTestBuffer/,
  );
});
