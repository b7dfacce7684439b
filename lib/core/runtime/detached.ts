import { AsyncResource } from 'node:async_hooks';
import type { Clock } from '../../flow/clock/clock.js';

// Made when the module loads, before any request has a context to inherit.
const root = new AsyncResource('PartitionedBuffer');
// It still lends its context afterwards, and jest no longer reports it as an open handle.
root.emitDestroy();

/** Runs `work`, and all that it starts, outside the caller's `AsyncLocalStorage` context. */
export function detached<R>(work: () => R): R {
  return root.runInAsyncScope(work);
}

/** A clock whose callbacks neither see nor keep alive the context of whoever set them. */
export function detachedClock(clock: Clock): Clock {
  return {
    now: () => clock.now(),
    setTimer: (callback, delayMs) => detached(() => clock.setTimer(callback, delayMs)),
    defer: (callback) => detached(() => clock.defer(callback)),
  };
}

/** A clock whose timers do not keep the process alive. */
export function backgroundClock(clock: Clock): Clock {
  return {
    now: () => clock.now(),
    setTimer: (callback, delayMs) => {
      const timer = clock.setTimer(callback, delayMs);
      timer.unref();
      return timer;
    },
    defer: (callback) => clock.defer(callback),
  };
}
