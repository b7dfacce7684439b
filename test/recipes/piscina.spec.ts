import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { brotliDecompressSync } from 'node:zlib';
import { compileExample, examplesOf, runExample } from './doc-example.js';

const [worker, main] = examplesOf('recipes', 'CPU-heavy work on piscina');

describe('the piscina recipe', () => {
  let folder;
  let files;

  beforeEach(() => {
    folder = mkdtempSync(join(tmpdir(), 'buffer-piscina-'));
    files = [];
    jest.spyOn(console, 'warn').mockImplementation();
  });

  afterEach(() => {
    rmSync(folder, { recursive: true });
    jest.restoreAllMocks();
  });

  function start(workerSource) {
    const workerFile = join(folder, 'worker.mjs');
    writeFileSync(workerFile, compileExample(workerSource, 'es6'));
    return runExample(main, { workerFile, storage: { put: async (_, data) => files.push(data) } });
  }

  const stored = () => files.flatMap((data) => brotliDecompressSync(data).toString().split('\n'));

  it('compresses every line on the pool before it closes', async () => {
    const { lines, close } = start(worker);
    const written = Array.from({ length: 12_000 }, (_, n) => `line ${n}`);

    lines.pushAll(written);
    await close();

    expect(stored().sort()).toEqual(written.sort());
  });

  it('ends a thread that never returns, and goes on with a new one', async () => {
    const { lines, close } = start(`
      import { existsSync, writeFileSync } from 'node:fs';
      const mark = ${JSON.stringify(join(folder, 'has-hung'))};
      ${worker.replace(/return brotli/, "if (!existsSync(mark)) for (writeFileSync(mark, ''); ; );\n$&")}
    `);
    const errors = [];
    lines.updateOptions({ processingTimeoutMs: 3000 });
    lines.on('processing:exception', ({ error }) => errors.push(error.name));

    lines.push('line');
    await lines.flush();
    await close();

    expect(errors).toContain('ProcessingTimeoutError');
    expect(stored()).toEqual(['line']);
  });
});
