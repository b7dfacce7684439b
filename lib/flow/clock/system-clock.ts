import { setImmediate } from 'node:timers';
import type { Clock, Timer } from './clock.js';

// Held from the start, so that a flush still settles under a test runner's fake timers.
const realSetImmediate = setImmediate;

class SystemTimer implements Timer {
  constructor(private readonly handle: NodeJS.Timeout) {}

  cancel(): void {
    clearTimeout(this.handle);
  }

  unref(): void {
    this.handle.unref();
  }
}

/** Node's clock. The globals are looked up at each call, so fake timers move it. */
export const systemClock: Clock = {
  now: () => performance.now(),
  setTimer: (callback, delayMs) => new SystemTimer(setTimeout(callback, Math.ceil(delayMs))),
  defer: (callback) => void realSetImmediate(callback),
};
