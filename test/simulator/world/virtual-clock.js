import { check } from '../model/check.js';

const MAX_TASKS = 50_000;

/** What `afterEach` returns if it has set something in motion, and wants to look again. */
export const STIRRED = Symbol('stirred');

/** A tick that a promise reaction asks for comes after all other reactions, and costs no I/O poll. */
const drainMicrotasks = () => new Promise((resolve) => process.nextTick(resolve));

/** Runs one callback at a time, and every promise reaction after each, with no real waiting. */
export class VirtualClock {
  time = 0;
  /** Counts the callbacks run. */
  tasks = 0;
  /** The timer whose callback is running, until `afterCallback` has been called. */
  firing = undefined;
  afterCallback = () => {};
  #timers = [];
  #deferred = [];

  now() {
    return this.time;
  }

  setTimer(callback, delayMs, isOutside = false) {
    const timer = { at: this.time + Math.max(0, delayMs), callback, isOutside };
    this.#timers.splice(this.#timers.findLastIndex(({ at }) => at <= timer.at) + 1, 0, timer);
    const cancel = () => {
      const index = this.#timers.indexOf(timer);
      if (index >= 0) this.#timers.splice(index, 1);
    };
    return { cancel, unref() {} };
  }

  defer(callback) {
    this.#deferred.push(callback);
  }

  /** A timer of the world around the buffer. */
  after(delayMs, callback) {
    this.setTimer(callback, delayMs, true);
  }

  get bufferTimers() {
    return this.#timers.filter(({ isOutside }) => !isOutside).length;
  }

  /**
   * Moves time on by `ms`, or with `Infinity` until nothing is left to run. `afterEach` is told
   * whether all is at rest, which is when only the passing of time can change anything.
   */
  async advance(ms, afterEach, maxTasks = Infinity) {
    const end = this.time + ms;
    await undefined;
    for (let done = 0; ; done++) {
      await drainMicrotasks();
      const isAtRest = () => this.#deferred.length === 0 && !(this.#timers[0]?.at <= this.time);
      while (afterEach(isAtRest()) === STIRRED) await drainMicrotasks();
      if (done === maxTasks) return;
      if (!this.#runNext(end)) break;
      check(++this.tasks < MAX_TASKS, 'progress', 'the buffer never comes to rest');
    }
    if (end < Infinity) this.time = Math.max(this.time, end);
  }

  #runNext(end) {
    const timer = this.#timers[0];
    if (this.#deferred.length > 0 && !(timer?.at <= this.time)) {
      this.#deferred.shift()();
      return true;
    }
    if (timer === undefined || timer.at > Math.max(end, this.time)) return false;
    this.firing = this.#timers.shift();
    this.time = Math.max(this.time, timer.at);
    timer.callback();
    this.afterCallback();
    this.firing = undefined;
    return true;
  }
}

/** Goes on in the middle of things: after one callback, or a few promise reactions. */
export async function turn(life, microtasks) {
  if (microtasks === 0) await life.advance(0, 1);
  for (let i = 0; i < microtasks; i++) await undefined;
}
