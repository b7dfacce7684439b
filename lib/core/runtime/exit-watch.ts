import { writeSync } from 'node:fs';
import { label } from '../model/errors/errors.js';

/** An event of the process. All buffers share one listener, which exists only while one watches. */
class ProcessEvent {
  private readonly watchers = new Set<() => void>();
  private readonly notify = (): void => [...this.watchers].forEach((watcher) => watcher());

  constructor(private readonly name: 'beforeExit' | 'exit') {}

  set(watcher: () => void, isWatching: boolean): void {
    const { watchers, name, notify } = this;
    if (isWatching) {
      if (watchers.size === 0) process.on(name, notify);
      watchers.add(watcher);
    } else if (watchers.delete(watcher) && watchers.size === 0) {
      process.off(name, notify);
    }
  }
}

/** The process has run out of work, and would exit unless a watcher gives it more. */
export const beforeExit = new ProcessEvent('beforeExit');
/** The process exits now, as after `process.exit()` or an uncaught error. */
export const exit = new ProcessEvent('exit');

/** Writes past the buffer's logger, which may need a turn of the event loop that will not come. */
export function reportAtExit(buffer: string, loss: string): void {
  try {
    writeSync(2, `${label(buffer)}: the process exits with ${loss}\n`);
  } catch {
    // A closed stream has nowhere to be reported.
  }
}
