// Runs the simulator on the source as it stands.
//   --judge=J   'model' or 'audit' (default: one after the other)
//   --runs=N    how many schedules each judge plays (default 50000)
//   --seconds=N ends each judge's run after this long, however many it has played
//   --seed=N    what to draw them from (default: a new seed)
//   --path=P    with --judge and --seed, replays the one case that a failure names
//   --states    lists how many schedules reached each state
import { randomInt } from 'node:crypto';
import { mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { transformFileSync } from '@swc/core';
import { JUDGES, simulate } from '../test/simulator/simulate.js';

const text = { type: 'string' };
const { values } = parseArgs({
  options: {
    judge: text,
    runs: text,
    seconds: text,
    seed: text,
    path: text,
    states: { type: 'boolean' },
  },
});
const runs = Number(values.runs ?? 50_000);
const seed = Number(values.seed ?? randomInt(2 ** 31));
const seconds = values.seconds === undefined ? undefined : Number(values.seconds);
const judges = Object.keys(JUDGES).filter((judge) => judge === (values.judge ?? judge));
if (!(
  Number.isInteger(runs) &&
  runs > 0 &&
  (seconds ?? 1) > 0 &&
  Number.isInteger(seed) &&
  judges.length > 0
)) {
  console.error(
    "--runs and --seconds must be positive, --seed an integer, and --judge 'model' or 'audit'.",
  );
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
for (const judge of judges) {
  const { path } = values;
  const result = await simulate(library, { judge, runs, seconds, seed, path, onProgress });
  for (const [state, count] of values.states ? [...result.reached].sort() : []) {
    console.log(`${String(count).padStart(8)}  ${state}`);
  }
  const verdict = result.failure ? 'Failed after' : 'Passed';
  console.log(`${verdict} ${result.runs} schedules of the ${judge}, at ${elapsed()}.`);
  if (result.failure) {
    console.error(result.failure);
    process.exitCode = 1;
  }
}
