import { detached } from '../core/runtime/detached.js';
import type { Clock, Timer } from '../flow/clock/clock.js';
import { systemClock } from '../flow/clock/system-clock.js';
import { BufferError } from '../flow/errors/buffer.error.js';
import { callback, implementing, MAX_TIMER_MS, satisfying } from '../flow/options/checks.js';

interface PendingTimer {
  readonly at: number;
  readonly callback: () => void;
  keepsAlive: boolean;
}

const OWNER = 'ManualClock';
/** Without a limit, endless retries would keep a test's process busy after the test has failed. */
const MAX_STEPS = 100_000;

const aCallback = callback<() => void>();
const aPromise = implementing('a promise', 'then');
const aDelay = satisfying<number>(
  'must be a number of milliseconds',
  (value) => typeof value === 'number' && !Number.isNaN(value),
);
const aStep = satisfying<number>(
  'must be a finite number of milliseconds from 0',
  (value) => Number.isFinite(value) && (value as number) >= 0,
);

// The system clock's turns are real ones even under a test runner's fake timers.
const nextTurn = (): Promise<void> => new Promise((resolve) => systemClock.defer(resolve));

/**
 * A clock whose time moves only when a test moves it. Pass it as `clock` to a buffer, to a flow
 * class or in the `defaults` of `forRoot`. What needs no time, such as a flush, goes on by itself.
 */
export class ManualClock implements Clock {
  /** @internal */
  protected time = 0;
  /** @internal */
  protected readonly timers = new Set<PendingTimer>();
  /** @internal */
  protected readonly deferred: (() => void)[] = [];
  private readonly waitingForTimer: (() => void)[] = [];

  /** The milliseconds that the clock has been moved, from 0. */
  now(): number {
    return this.time;
  }

  /** Calls back once the clock has been moved by `delayMs`. It never keeps the process alive. */
  setTimer(callback: () => void, delayMs: number): Timer {
    const timer = {
      at: this.time + Math.min(Math.max(0, aDelay(delayMs, OWNER, 'delayMs')), MAX_TIMER_MS),
      callback: aCallback(callback, OWNER, 'callback'),
      keepsAlive: true,
    };
    this.timers.add(timer);
    for (const wake of this.waitingForTimer.splice(0)) wake();
    return {
      cancel: () => void this.timers.delete(timer),
      unref: () => void (timer.keepsAlive = false),
    };
  }

  /** Calls back on a later turn of the event loop, whether or not the clock moves. */
  defer(callback: () => void): void {
    this.deferred.push(aCallback(callback, OWNER, 'callback'));
    systemClock.defer(() => this.runDeferred());
  }

  /** Resolves once all has run that needs neither time nor real I/O. Time stands still. */
  async settle(): Promise<void> {
    await nextTurn();
    while (this.deferred.length > 0) {
      this.runDeferred();
      await nextTurn();
    }
  }

  /** Moves time on by `ms`. Timers that fall due fire in order, and it settles after each. */
  async advance(ms: number): Promise<void> {
    const end = this.time + aStep(ms, OWNER, 'ms');
    await this.settle();
    for (let timer = this.next(); timer && timer.at <= end; timer = this.next()) {
      this.timers.delete(timer);
      this.time = Math.max(this.time, timer.at);
      detached(timer.callback);
      await this.settle();
    }
    this.time = Math.max(this.time, end);
  }

  /**
   * Moves time on, timer by timer, until the promise settles, and settles as it does. While no
   * timer is set, it waits. After 100,000 steps it rejects, with the code `BUFFER_TIMEOUT`.
   */
  async until<T>(promise: PromiseLike<T>): Promise<T> {
    aPromise(promise, OWNER, 'promise');
    const result = Promise.resolve(promise);
    let isSettled = false;
    const mark = (): void => void (isSettled = true);
    const settled = result.then(mark, mark);
    await this.settle();
    for (let steps = 0; !isSettled; steps++) {
      if (steps === MAX_STEPS) {
        const message = `${OWNER}: the promise is still pending after ${steps} timers.`;
        throw new BufferError('BUFFER_TIMEOUT', `${message} Is something retried without end?`);
      }
      const timer = this.next();
      if (timer) await this.advance(Math.max(0, timer.at - this.time));
      else await Promise.race([settled, this.whenTimerIsSet()]).then(() => this.settle());
    }
    return result;
  }

  /**
   * The timer that is due first; of equals, the one that was set first.
   * @internal
   */
  protected next(): PendingTimer | undefined {
    let first: PendingTimer | undefined;
    for (const timer of this.timers) if (!first || timer.at < first.at) first = timer;
    return first;
  }

  /** @internal */
  protected whenTimerIsSet(): Promise<void> {
    return new Promise((resolve) => this.waitingForTimer.push(resolve));
  }

  private runDeferred(): void {
    for (const callback of this.deferred.splice(0)) detached(callback);
  }
}
