import { checkSame } from './model/check.js';
import { reconcile } from './world/buffer-options.js';
import { Life } from './world/life.js';
import { turn } from './world/virtual-clock.js';

/**
 * Plays one scenario against `library`, the exports of `/core` and `/flow`, and throws at the
 * first broken promise. Returns the names of the states that it reached.
 */
export async function runScenario(library, { options, sink, steps }) {
  const disk = { records: [], lastId: 0, mode: 'ok' };
  const history = { disk, serial: 0, writes: 0, lives: 0, batchIds: new Map(), reached: new Set() };
  let life = new Life(library, reconcile(options), sink, history);

  async function restart(changes) {
    const { model } = life;
    if (model.live.length > 0) model.saw('crash with items held');
    if (life.journal.synced < life.journal.changes) model.saw('crash before a commit');
    await life.end();
    history.lives++;
    life = new Life(library, reconcile({ ...model.options, ...changes }), sink, history);
  }

  try {
    for (const step of steps) {
      if (step.do === 'wait') await life.advance(step.ms);
      else if (step.do === 'turn') await turn(life, step.microtasks);
      else if (step.do === 'react') life.reactions.push(step);
      else if (step.do === 'disk') disk.mode = step.mode;
      else if (step.do !== 'restart') life.perform(step);
      else if (options.journal) await restart(step);
    }
    if (life.model.isStopping) {
      await finish(life);
      if (options.journal) await restart({});
    }
    if (!life.model.isStopping) await recover(life, disk);
    return history.reached;
  } finally {
    await life.end();
  }
}

/** Once the sink and the disk work again, everything is delivered. */
async function recover(life, disk) {
  disk.mode = 'ok';
  life.sink.heal();
  await life.advance(Infinity);
  life.reactions.length = 0;
  life.perform({ do: 'flush' });
  await life.advance(Infinity);
  checkSame(life.model.live.length, 0, 'progress', 'the number of items never delivered');
  const wasStopped = life.model.isStopping;
  life.perform({ do: 'stop', timeoutMs: 100 });
  await finish(life);
  const pending = disk.records.filter(({ parking }) => !parking);
  if (!wasStopped) checkSame(pending.length, 0, 'journal', 'the number of records left');
}

async function finish(life) {
  await life.advance(Infinity);
  checkSame(life.promises.open.size, 0, 'promises', 'the number that never settled');
  checkSame(life.buffer.stats().state, 'stopped', 'stop', 'the state');
}
