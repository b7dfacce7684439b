import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { mapChecks, queueChecks } from '../../lib/core/options/option-checks.js';

const root = join(__dirname, '../..');
const read = (path) => readFileSync(join(root, path), 'utf8');
const manual = readdirSync(join(root, 'docs'))
  .filter((file) => file.endsWith('.md'))
  .map((file) => `docs/${file}`);
const pages = ['README.md', 'CONTRIBUTING.md', 'sample/README.md', ...manual];

const anchorsOf = (page) =>
  [...read(page).matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

describe('the manual', () => {
  it('has examples that compile against the built package', () => {
    // Inside the checkout, so that the package's own name resolves.
    const scratch = join(root, '.tmp/docs');
    rmSync(scratch, { recursive: true, force: true });
    mkdirSync(scratch, { recursive: true });
    for (const page of pages) {
      const text = read(page);
      for (const { 1: code, index } of text.matchAll(/^```ts\n([^]*?)^```$/gm)) {
        const line = text.slice(0, index).split('\n').length;
        const folder = join(scratch, page.replace(/\W/g, '-'));
        // An example that names its file can be imported by the others of its page.
        const named = /^\/\/ src\/(.+\.ts)\n/.exec(code)?.[1];
        const file = named && !existsSync(join(folder, named)) ? named : `line-${line}.ts`;
        mkdirSync(folder, { recursive: true });
        writeFileSync(join(folder, file), code);
      }
    }
    const compilerOptions = {
      noEmit: true,
      rootDir: '.',
      outDir: 'out',
      declaration: false,
      moduleDetection: 'force',
      noUncheckedIndexedAccess: false,
    };
    const config = { extends: '../../tsconfig.json', compilerOptions, include: ['*/*.ts'] };
    writeFileSync(join(scratch, 'tsconfig.json'), JSON.stringify(config));

    const tsc = [require.resolve('typescript/bin/tsc'), '-p', scratch];
    const { stdout, status } = spawnSync(process.execPath, tsc, { encoding: 'utf8' });
    rmSync(scratch, { recursive: true });
    expect({ stdout, status }).toEqual({ stdout: '', status: 0 });
  }, 180_000);

  it.each(pages)('has no broken link in %s', (page) => {
    const prose = read(page).replace(/^```[^]*?^```$/gm, '');
    const broken = [...prose.matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)].filter(
      ([, path, anchor]) => {
        const target = path === '' ? page : join(dirname(page), path);
        return !existsSync(join(root, target)) || (anchor && !anchorsOf(target).includes(anchor));
      },
    );
    expect(broken.map(([link]) => link)).toEqual([]);
  });

  it('lists every page in the README', () => {
    expect(manual.filter((page) => !read('README.md').includes(`(${page})`))).toEqual([]);
  });

  it('has at most 28,200 words, Markdown included', () => {
    const words = ['README.md', ...manual].flatMap((page) => read(page).match(/\S+/g));
    expect(words.length).toBeLessThanOrEqual(28_200);
  });

  it('describes every option', () => {
    const options = Object.keys({ ...queueChecks, ...mapChecks });
    const text = read('docs/options.md');
    expect(options.filter((option) => !new RegExp(`\`${option}[.\`]`).test(text))).toEqual([]);
  });
});
