import { fork } from 'node:child_process';
import { once } from 'node:events';
import { summarise } from './summary.mjs';

const CONTENDER = new URL('../contender.mjs', import.meta.url);

async function startContender({ id, contenders }, name, serverUrl) {
  const { runs = name, nodeArgs = [] } = contenders[name];
  const execArgv = ['--expose-gc', ...nodeArgs];
  const child = fork(CONTENDER, [id, runs, serverUrl ?? ''], { execArgv });
  const exited = once(child, 'exit');
  const failed = exited.then(() => Promise.reject(new Error(`${id}: ${name} failed.`)));
  const reply = async () => (await Promise.race([once(child, 'message'), failed]))[0];
  await reply();
  return {
    name,
    round: (count) => (child.send(count), reply()),
    stop: () => (child.kill(), exited),
  };
}

function byFigure(samples) {
  const keys = Object.keys(samples[0]);
  return Object.fromEntries(keys.map((key) => [key, summarise(samples.map((each) => each[key]))]));
}

/**
 * Runs a case's contenders in turn, round after round, so that a slow spell of the machine hits
 * all of them. Processes are replaced between sets, since one may be lucky with the compiler.
 */
export async function measure(benchCase, serverUrl, plan) {
  const { contenders, count, counts } = benchCase;
  const names = Object.keys(contenders);
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let set = 0; set < plan.sets; set++) {
    const running = [];
    try {
      for (const name of names) running.push(await startContender(benchCase, name, serverUrl));
      for (let round = -plan.warmUps; round < plan.rounds; round++) {
        for (const { name, round: run } of running) {
          const figures = await run(Math.min(counts?.[name] ?? count, plan.maxCount));
          if (round >= 0) samples[name].push(figures);
        }
      }
    } finally {
      await Promise.all(running.map(({ stop }) => stop()));
    }
  }
  return Object.fromEntries(names.map((name) => [name, byFigure(samples[name])]));
}
