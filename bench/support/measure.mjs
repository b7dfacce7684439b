import { fork } from 'node:child_process';
import { once } from 'node:events';

const CONTENDER = new URL('../contender.mjs', import.meta.url);

async function startContender(id, name, serverUrl) {
  const child = fork(CONTENDER, [id, name, serverUrl ?? ''], { execArgv: ['--expose-gc'] });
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

function summarise(samples) {
  const figures = Object.keys(samples[0]).map((key) => {
    const values = samples.map((sample) => sample[key]).sort((a, b) => a - b);
    const at = (share) => values[Math.round((values.length - 1) * share)];
    return [key, { median: at(0.5), low: at(0.25), high: at(0.75), max: at(1) }];
  });
  return Object.fromEntries(figures);
}

/**
 * Runs a case's contenders in turn, round after round, so that a slow spell of the machine hits
 * all of them. Processes are replaced between sets, since one may be lucky with the compiler.
 */
export async function measure({ id, contenders, count, counts }, serverUrl, plan) {
  const names = Object.keys(contenders);
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let set = 0; set < plan.sets; set++) {
    const running = [];
    try {
      for (const name of names) running.push(await startContender(id, name, serverUrl));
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
  return Object.fromEntries(names.map((name) => [name, summarise(samples[name])]));
}
