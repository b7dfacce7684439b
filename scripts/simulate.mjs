// Runs the simulator on the source as it stands.
//   --runs=N    how many schedules to play (default 100000)
//   --seed=N    what to draw them from (default: a new seed)
//   --path=P    with --seed, replays the one case that a failure names
//   --states    lists how many schedules reached each state
import { randomInt } from 'node:crypto';
import { mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { transformFileSync } from '@swc/core';
import { simulate } from '../test/simulator/simulate.js';

const text = { type: 'string' };
const { values } = parseArgs({
  options: { runs: text, seed: text, path: text, states: { type: 'boolean' } },
});
const runs = Number(values.runs ?? 100_000);
const seed = Number(values.seed ?? randomInt(2 ** 31));
if (!(Number.isInteger(runs) && runs > 0 && Number.isInteger(seed))) {
  console.error('--runs must be a positive integer, and --seed an integer.');
  process.exit(2);
}

/** Strips the types, which takes a fraction of the time of a build. */
async function loadLibrary() {
  const lib = fileURLToPath(new URL('../lib', import.meta.url));
  const out = mkdtempSync(join(tmpdir(), 'simulate-'));
  const jsc = { target: 'es2022', transform: { useDefineForClassFields: false } };
  try {
    writeFileSync(join(out, 'package.json'), '{ "type": "module" }');
    for (const file of readdirSync(lib, { recursive: true })) {
      if (!/^(core|flow)\b.*\.ts$/.test(file)) continue;
      const target = join(out, file.replace(/ts$/, 'js'));
      mkdirSync(dirname(target), { recursive: true });
      writeFileSync(target, transformFileSync(join(lib, file), { jsc }).code);
    }
    const load = (entry) => import(pathToFileURL(join(out, entry, 'index.js')));
    return { ...(await load('flow')), ...(await load('core')) };
  } finally {
    rmSync(out, { recursive: true });
  }
}

const library = await loadLibrary();
// Schedules make errors by the million, and only a replay has a use for their stacks.
if (values.path === undefined) Error.stackTraceLimit = 0;
const startedAt = performance.now();
const elapsed = () => `${((performance.now() - startedAt) / 1000).toFixed(1)} s`;
const onProgress = (played) => played % 10_000 === 0 && console.log(`${played} in ${elapsed()}`);

console.log(`Seed ${seed}`);
const result = await simulate(library, { runs, seed, path: values.path, onProgress });
for (const [state, count] of values.states ? [...result.reached].sort() : []) {
  console.log(`${String(count).padStart(8)}  ${state}`);
}
console.log(
  `${result.failure ? 'Failed after' : 'Passed'} ${result.runs} schedules in ${elapsed()}.`,
);
if (result.failure) console.error(result.failure);
process.exitCode = result.failure ? 1 : 0;
