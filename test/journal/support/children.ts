import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** Starts a script of `children/`, which is killed at the end of the test if it still runs. */
export function startChild(scratch, script, args = [], execArgv = []) {
  const child = fork(join(__dirname, '../children', script), args, { execArgv });
  const exited = once(child, 'exit');
  const kill = () => {
    child.kill('SIGKILL');
    return exited;
  };
  scratch.cleanups.push(kill);
  return {
    exited,
    kill,
    send: (message) => child.send(message),
    /** Call it before the message can arrive. */
    message: () =>
      new Promise((resolve, reject) => {
        child.once('message', resolve);
        child.once('disconnect', () => reject(new Error(`${script} ended without a word.`)));
      }),
  };
}

/** The JSON lines that children have appended to a file, less any that a kill cut short. */
export function readNotes(trace) {
  return readFileSync(trace, 'utf8')
    .split('\n')
    .flatMap((line) => {
      try {
        return [JSON.parse(line)];
      } catch {
        return [];
      }
    });
}
