// Runs the simulator on the source as it stands. A schedule follows from the seed and its number.
//   --runs=N    how many schedules to play (default 100000)
//   --seconds=N ends the run after this long, however many it has played
//   --jobs=N    how many threads share them (default 1)
//   --judge=J   gives them all to one judge (default: each has its share)
//   --seed=N    what to draw them from (default: a new seed)
//   --only=N    with --judge and --seed, replays the one schedule that a failure names
//   --states    lists how many schedules reached each state
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { JUDGES, simulate } from '../test/simulator/simulate.js';

const PROGRESS_MS = 10_000;
/** Nearly all that a schedule allocates dies with it, if it gets the time. */
const YOUNG_HEAP_MB = 192;

await (isMainThread ? lead(readArguments()) : play(workerData));

function readArguments() {
  const numbers = { runs: 100_000, seconds: Infinity, jobs: 1, seed: randomInt(2 ** 31), only: 0 };
  const texts = ['judge', ...Object.keys(numbers)].map((name) => [name, { type: 'string' }]);
  const options = { ...Object.fromEntries(texts), states: { type: 'boolean' } };
  const { values } = parseArgs({ options });
  const refuse = (line) => (console.error(line), process.exit(2));
  for (const name of Object.keys(numbers).filter((each) => each in values)) {
    const least = name === 'seed' || name === 'only' ? 0 : 1;
    numbers[name] = /^\d+$/.test(values[name]) ? Number(values[name]) : -1;
    if (numbers[name] < least) refuse(`--${name} must be a whole number, from ${least}.`);
  }
  if (values.judge !== undefined && !Object.hasOwn(JUDGES, values.judge)) {
    refuse(`--judge must be one of ${Object.keys(JUDGES).join(', ')}.`);
  }
  const replay = 'only' in values && { isReplay: true, runs: numbers.only + 1, jobs: 1 };
  return { ...values, ...numbers, ...replay };
}

async function lead({ jobs, seconds, only, states, ...run }) {
  const out = await stripTypes();
  const startedAt = performance.now();
  const elapsed = () => `${((performance.now() - startedAt) / 1000).toFixed(1)} s`;
  const tallies = [];
  const total = (field) => {
    const sums = {};
    for (const [name, count] of tallies.flatMap((tally) => Object.entries(tally[field]))) {
      sums[name] = (sums[name] ?? 0) + count;
    }
    return Object.entries(sums).sort(([a], [b]) => (a < b ? -1 : 1));
  };
  const played = () => {
    const count = total('passed').reduce((sum, [, each]) => sum + each, 0);
    const shares = total('passed').map(([judge, each]) => `${judge} ${each}`);
    return `${count} schedules in ${elapsed()} (${shares.join(', ')})`;
  };

  // A thread that plays never turns its event loop, so it cannot be sent a message.
  const isOver = new Int32Array(new SharedArrayBuffer(4));
  const end = () => Atomics.store(isOver, 0, 1);
  process.once('SIGINT', end).once('SIGTERM', end);
  if (seconds < Infinity) setTimeout(end, seconds * 1000).unref();
  setInterval(() => console.log(`So far ${played()}`), PROGRESS_MS).unref();
  console.log(`Seed ${run.seed}`);
  const threads = Array.from({ length: jobs }, (_, job) => {
    const worker = new Worker(new URL(import.meta.url), {
      workerData: { ...run, first: only + job, stride: jobs, out, isOver },
      resourceLimits: { maxYoungGenerationSizeMb: YOUNG_HEAP_MB },
    });
    worker.on('message', (tally) => (tallies[job] = tally).failure && end());
    return once(worker, 'exit');
  });
  await Promise.all(threads).finally(() => (end(), rmSync(out, { recursive: true })));

  for (const [state, count] of states ? total('reached') : []) {
    console.log(`${String(count).padStart(8)}  ${state}`);
  }
  const failures = tallies.flatMap(({ failure }) => failure ?? []);
  console.log(`${failures.length > 0 ? 'Failed after' : 'Passed'} ${played()}.`);
  for (const failure of failures) console.error(failure);
  if (failures.length > 0) process.exitCode = 1;
}

async function play({ out, isOver, isReplay, ...run }) {
  const library = {};
  for (const file of ['flow/index.js', 'core/index.js', 'core/model/ports/transport.js']) {
    Object.assign(library, await import(pathToFileURL(join(out, file))));
  }
  // Schedules make errors by the million, and only a replay has a use for their stacks.
  if (!isReplay) Error.stackTraceLimit = 0;
  let begun = 0;
  const goesOn = (tally) => {
    if (++begun % 200 === 0) parentPort.postMessage(tally);
    return Atomics.load(isOver, 0) === 0;
  };
  parentPort.postMessage(await simulate(library, { ...run, goesOn }));
}

/** Takes a fraction of the time of a build. Returns the directory that it has filled. */
async function stripTypes() {
  const { transformFileSync } = await import('@swc/core');
  const lib = fileURLToPath(new URL('../lib', import.meta.url));
  const out = mkdtempSync(join(tmpdir(), 'simulate-'));
  const jsc = { target: 'es2022', transform: { useDefineForClassFields: false } };
  writeFileSync(join(out, 'package.json'), '{ "type": "module" }');
  for (const file of readdirSync(lib, { recursive: true })) {
    if (!/^(core|flow)\b.*\.ts$/.test(file)) continue;
    const target = join(out, file.replace(/ts$/, 'js'));
    mkdirSync(dirname(target), { recursive: true });
    writeFileSync(target, transformFileSync(join(lib, file), { jsc }).code);
  }
  return out;
}
