import { inspect } from 'node:util';
import fc from 'fast-check';
import { runScenario } from './run-scenario.js';
import { scenarios } from './scenario.js';

/**
 * Plays `runs` scenarios drawn from `seed`, or only the one at `path`. Returns how many ran, how
 * many reached each state and, if one failed, a report with its shrunk case.
 */
export async function simulate(library, { runs, seed, path, onProgress }) {
  const reached = new Map();
  let played = 0;
  const property = fc.asyncProperty(scenarios, async (scenario) => {
    for (const state of await runScenario(library, scenario)) {
      reached.set(state, (reached.get(state) ?? 0) + 1);
    }
    onProgress?.(++played);
  });
  const replay = path === undefined ? {} : { path, numRuns: 1, endOnFailure: true };
  const result = await fc.check(property, { numRuns: runs, seed, ...replay });
  return { runs: result.numRuns, reached, failure: result.failed ? report(result) : undefined };
}

function report({ seed, counterexamplePath, counterexample, errorInstance: error }) {
  const [{ options, sink, steps }] = counterexample;
  const print = (value) => inspect(value, { depth: null, breakLength: Infinity, compact: true });
  return [
    error.invariant ? error.message : (error.stack ?? error),
    `Replay: npm run simulate -- --seed=${seed} --path=${counterexamplePath}`,
    `options: ${print(options)}`,
    `sink: ${print(sink)}`,
    'steps:',
    ...steps.map((step) => `  ${print(step)},`),
  ].join('\n');
}
