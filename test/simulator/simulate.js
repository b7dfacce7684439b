import { inspect } from 'node:util';
import fc from 'fast-check';
import { runScenario as audit } from './audit/run-scenario.js';
import { scenarios as outages } from './audit/scenario.js';
import { runScenario as followModel } from './run-scenario.js';
import { scenarios as interleavings } from './scenario.js';

/** The model knows every count at every step. The audit knows only what the sink has stored. */
export const JUDGES = {
  model: { scenarios: interleavings, runScenario: followModel },
  audit: { scenarios: outages, runScenario: audit },
};

/**
 * Plays `runs` scenarios drawn from `seed`, or only the one at `path`. Returns how many ran, how
 * many reached each state and, if one failed, a report with its shrunk case.
 */
export async function simulate(library, { judge, runs, seconds, seed, path, onProgress }) {
  const { scenarios, runScenario } = JUDGES[judge];
  const reached = new Map();
  let played = 0;
  const property = fc.asyncProperty(scenarios, async (scenario) => {
    for (const state of await runScenario(library, scenario)) {
      reached.set(state, (reached.get(state) ?? 0) + 1);
    }
    onProgress?.(++played);
  });
  const replay = path === undefined ? {} : { path, numRuns: 1, endOnFailure: true };
  const limit = seconds === undefined ? {} : { interruptAfterTimeLimit: seconds * 1000 };
  const result = await fc.check(property, { numRuns: runs, seed, ...limit, ...replay });
  const failure = result.counterexample ? report(judge, result) : undefined;
  return { runs: result.numRuns, reached, failure };
}

function report(judge, { seed, counterexamplePath, counterexample, errorInstance: error }) {
  const [{ options, sink, steps }] = counterexample;
  const print = (value) => inspect(value, { depth: null, breakLength: Infinity, compact: true });
  return [
    error.invariant ? error.message : (error.stack ?? error),
    `Replay: npm run simulate -- --judge=${judge} --seed=${seed} --path=${counterexamplePath}`,
    `options: ${print(options)}`,
    `sink: ${print(sink)}`,
    'steps:',
    ...steps.map((step) => `  ${print(step)},`),
  ].join('\n');
}
