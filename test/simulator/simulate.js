import { inspect } from 'node:util';
import { runScenario as audit } from './audit/run-scenario.js';
import { scenarios as outages } from './audit/scenario.js';
import { runAuto, scenarios as trials } from './fleet/auto.js';
import { runListed, scenarios as shipments } from './fleet/listed.js';
import { runScenario as followModel } from './run-scenario.js';
import { scenarios as interleavings } from './scenario.js';
import { seeded } from './world/seeded.js';

/**
 * The model knows every count at every step. The others know only what the sink has seen. `share`
 * is a judge's part of a run that names none.
 */
export const JUDGES = {
  model: { share: 1, scenarios: interleavings, runScenario: followModel },
  audit: { share: 1, scenarios: outages, runScenario: audit },
  transport: { share: 1, scenarios: shipments, runScenario: runListed },
  auto: { share: 2, scenarios: trials.local, runScenario: runAuto },
  'auto-transport': { share: 1, scenarios: trials.shared, runScenario: runAuto },
};

const MIX = Object.keys(JUDGES).flatMap((judge) => Array(JUDGES[judge].share).fill(judge));

/**
 * Plays the schedules of `seed` from number `first` up to `runs`, every `stride`th of them, until one
 * fails or `goesOn(tally)` is false. The tally says how many each judge passed and how many reached
 * each state. Its `failure` is a report with the shrunk case.
 */
export async function simulate(library, { judge, seed, runs, first = 0, stride = 1, goesOn }) {
  const tally = { passed: {}, reached: {}, failure: undefined };
  for (let number = first; number < runs && goesOn?.(tally) !== false; number += stride) {
    const name = judge ?? MIX[number % MIX.length];
    const { scenarios, runScenario } = JUDGES[name];
    const scenario = scenarios.draw(
      seeded(seeded(seed).int(2 ** 32) ^ seeded(number).int(2 ** 32)),
    );
    try {
      for (const state of await runScenario(library, scenario)) {
        const title = `${name}: ${state}`;
        tally.reached[title] = (tally.reached[title] ?? 0) + 1;
      }
      tally.passed[name] = (tally.passed[name] ?? 0) + 1;
    } catch (error) {
      const replay = `--judge=${name} --seed=${seed} --only=${number}`;
      return {
        ...tally,
        failure: report(await shrink(library, name, { scenario, error }), replay),
      };
    }
  }
  return tally;
}

/** The simplest scenario within reach that breaks the same promise. */
async function shrink(library, judge, failed) {
  const { scenarios, runScenario } = JUDGES[judge];
  for (const scenario of scenarios.simpler(failed.scenario)) {
    try {
      await runScenario(library, scenario);
    } catch (error) {
      if (error.invariant === failed.error.invariant) {
        return shrink(library, judge, { scenario, error });
      }
    }
  }
  return failed;
}

function report({ scenario: { options, sink, steps }, error }, replay) {
  const print = (value) => inspect(value, { depth: null, breakLength: Infinity, compact: true });
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  return [
    error.invariant ? error.message : (error.stack ?? error),
    `Replay: npm run simulate -- ${replay}`,
    `options: ${print(Object.fromEntries(given))}`,
    `sink: ${print(sink)}`,
    'steps:',
    ...steps.map((step) => `  ${print(step)},`),
  ].join('\n');
}
