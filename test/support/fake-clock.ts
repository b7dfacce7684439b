import { setImmediate } from 'node:timers/promises';

/** A clock that moves only when told to. Deferred callbacks run when it settles. */
export class FakeClock {
  time = 0;
  timers = new Set<{ at: number; callback: () => void; keepsAlive: boolean }>();
  deferred: (() => void)[] = [];

  now() {
    return this.time;
  }

  setTimer(callback, delayMs) {
    const timer = { at: this.time + Math.max(0, delayMs), callback, keepsAlive: true };
    this.timers.add(timer);
    return {
      cancel: () => void this.timers.delete(timer),
      unref: () => void (timer.keepsAlive = false),
    };
  }

  defer(callback) {
    this.deferred.push(callback);
  }

  /** Runs promise reactions and deferred callbacks until none is left. Time stands still. */
  async settle() {
    await setImmediate();
    while (this.deferred.length > 0) {
      for (const callback of this.deferred.splice(0)) callback();
      await setImmediate();
    }
  }

  /** Moves time on, firing the timers that fall due in order and settling after each. */
  async advance(ms) {
    const end = this.time + ms;
    await this.settle();
    for (let timer = this.next(); timer && timer.at <= end; timer = this.next()) {
      this.timers.delete(timer);
      this.time = Math.max(this.time, timer.at);
      timer.callback();
      await this.settle();
    }
    this.time = Math.max(this.time, end);
  }

  /** Moves time on, timer by timer, until the promise settles, and returns it. */
  async until(promise) {
    let settled = false;
    const mark = () => (settled = true);
    promise.then(mark, mark);
    await this.settle();
    while (!settled) {
      const timer = this.next();
      if (!timer) throw new Error('The promise is pending, and no timer is left to settle it.');
      await this.advance(timer.at - this.time);
    }
    return promise;
  }

  next() {
    let first;
    for (const timer of this.timers) if (!first || timer.at < first.at) first = timer;
    return first;
  }
}
