import { AsyncResource } from 'node:async_hooks';
import type { ClockOptions } from '../clock/clock-options.js';
import type { Clock, Timer } from '../clock/clock.js';
import { msUntil } from '../clock/ms-until.js';
import { systemClock } from '../clock/system-clock.js';
import { BufferOptionsError } from '../errors/buffer-options.error.js';
import { Emitter } from '../events/emitter.js';
import { checkOptions, required } from '../options/check-options.js';
import { callback, clock, duration, type Numeric } from '../options/checks.js';

/** The options of a {@link DebounceController}. */
export interface DebounceOptions<F = () => unknown> extends ClockOptions {
  /** What to call once the schedules pause. */
  function: F;
  /** How long after the last `schedule` to call. */
  delayMs: Numeric;
  /** The longest that further schedules can put off a call. Default: no limit. */
  maxDelayMs?: Numeric;
}

const OWNER = 'DebounceController';

/** This many schedules, each within `BURST_GAP_MS` of the last, make a burst. */
const BURST_SCHEDULES = 8;
const BURST_GAP_MS = 0.01;

const checks = {
  function: callback<(...args: unknown[]) => unknown>(),
  delayMs: duration({ min: 0 }),
  maxDelayMs: duration({ min: 0, infinite: true }),
  clock,
};

/** The caller's `AsyncLocalStorage` context. It is marked as ended, or jest reports an open handle. */
function callersScope(): AsyncResource {
  return new AsyncResource(OWNER).emitDestroy();
}

/** Turns a burst of `schedule()` calls into one call of a function, once the burst pauses. */
export class DebounceController<R = unknown> extends Emitter<{
  triggered: [];
  error: [error: unknown];
}> {
  private readonly fn: () => R;
  private readonly delayMs: number;
  private readonly maxDelayMs: number;
  private readonly clock: Clock;
  /** A given clock decides where its timers run, as a buffer's does to keep writers' contexts out. */
  private readonly followsCaller: boolean;
  private scope: AsyncResource | undefined = undefined;
  private timer: Timer | undefined = undefined;
  private firstScheduledAt = 0;
  private lastScheduledAt = 0;
  private quickSchedules = 0;

  constructor(options: DebounceOptions<() => R>) {
    super(OWNER, ['triggered', 'error']);
    const given = checkOptions(OWNER, options, checks);
    this.fn = required(OWNER, 'function', given.function) as () => R;
    this.delayMs = required(OWNER, 'delayMs', given.delayMs);
    this.maxDelayMs = given.maxDelayMs ?? Infinity;
    this.clock = given.clock ?? systemClock;
    this.followsCaller = given.clock === undefined;
    if (this.maxDelayMs < this.delayMs) {
      const rule = `must be at least delayMs (${this.delayMs})`;
      throw new BufferOptionsError(OWNER, 'maxDelayMs', rule, this.maxDelayMs);
    }
  }

  /** A debounced function, which runs with the `this`, arguments and context of its latest call. */
  static wrap<This, A extends unknown[], R>(
    options: DebounceOptions<(this: This, ...args: A) => R>,
  ): ((this: This, ...args: A) => void) & { readonly controller: DebounceController<R> } {
    const given = checkOptions(OWNER, options, checks);
    const fn = required(OWNER, 'function', given.function);
    let latest: () => unknown = fn;
    const controller = new DebounceController({ ...options, function: () => latest() as R });
    function debounced(this: This, ...args: A): void {
      const scope = callersScope();
      latest = () => scope.runInAsyncScope(fn, this, ...args);
      controller.schedule();
    }
    return Object.assign(debounced, { controller });
  }

  /** Calls the function after `delayMs`, in place of a call that was already scheduled. */
  schedule(): void {
    if (this.followsCaller) this.scope = callersScope();
    // A buffer calls this on every write, so a running timer is left to fire early and re-arm.
    if (this.timer === undefined || this.quickSchedules < BURST_SCHEDULES) this.noteTime();
    if (this.timer !== undefined) return;
    this.firstScheduledAt = this.lastScheduledAt;
    this.arm(this.delayMs);
  }

  /** Drops the scheduled call, if there is one. */
  cancel(): void {
    this.timer?.cancel();
    this.timer = this.scope = undefined;
  }

  isScheduled(): boolean {
    return this.timer !== undefined;
  }

  /** Calls the function now, in place of any scheduled call. Its result or error is yours. */
  callNow(): R {
    this.cancel();
    this.emit('triggered');
    return this.fn.call(undefined);
  }

  /**
   * Reading the clock costs more than a write, so a burst is timed once, when the code that makes it
   * has ended. A clock that stands still, as a test's does, shows no burst.
   */
  private noteTime(): void {
    const now = this.clock.now();
    const gapMs = now - this.lastScheduledAt;
    this.lastScheduledAt = now;
    this.quickSchedules = gapMs > 0 && gapMs < BURST_GAP_MS ? this.quickSchedules + 1 : 0;
    if (this.quickSchedules === BURST_SCHEDULES) void Promise.resolve().then(this.endBurst);
  }

  private readonly endBurst = (): void => {
    this.lastScheduledAt = this.clock.now();
    this.quickSchedules = 0;
  };

  private arm(delayMs: number): void {
    this.timer = this.clock.setTimer(() => this.onTimer(), delayMs);
  }

  private onTimer(): void {
    const quietAt = this.lastScheduledAt + this.delayMs;
    const dueAt = Math.min(quietAt, this.firstScheduledAt + this.maxDelayMs);
    const waitMs = msUntil(dueAt, this.clock.now());
    if (waitMs > 0) return this.arm(waitMs);
    const call = (): void => this.contain(() => this.callNow());
    if (this.scope === undefined) call();
    else this.scope.runInAsyncScope(call);
  }
}
