import { setImmediate } from 'node:timers';
import { MAX_TIMER_MS } from '../options/checks.js';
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
  // Node fires a longer timer at once, which would make a wait for a monthly quota spin.
  setTimer: (callback, delayMs) =>
    new SystemTimer(setTimeout(callback, Math.min(Math.ceil(delayMs), MAX_TIMER_MS))),
  defer: (callback) => void realSetImmediate(callback),
};
