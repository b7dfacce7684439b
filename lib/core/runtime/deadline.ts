import { setTimeout } from 'node:timers/promises';
import type { Clock, Timer } from '../../flow/clock/clock.js';
import { systemClock } from '../../flow/clock/system-clock.js';

const POLL_MS = 10;
// Held from the start, since the mock timers of node:test replace the module's own.
const realSetTimeout = setTimeout;

/** A timer that is later than this was held up by a blocked event loop. */
const LATE_MS = 2;

/**
 * A timer that gives up on some work. Node runs timers before I/O, so after a blocked event loop
 * it first lets a reply be read that came in time.
 */
export function setTimeLimit(clock: Clock, at: number, giveUp: () => void): Timer {
  let isCancelled = false;
  const onTime = (): void => {
    if (clock.now() - at <= LATE_MS) giveUp();
    else clock.defer(() => isCancelled || giveUp());
  };
  const timer = clock.setTimer(onTime, Math.max(0, at - clock.now()));
  return { cancel: () => ((isCancelled = true), timer.cancel()), unref: () => timer.unref() };
}

/** A moment that can be brought forward, but never put off. */
export class Deadline {
  private readonly controller = new AbortController();
  private timer: Timer | undefined = undefined;
  private at = Infinity;
  /** Counted as well as timed, so that `waitWhile` ends under a test runner's frozen clock. */
  private pollsLeft = Infinity;
  readonly signal: AbortSignal = this.controller.signal;
  readonly passed = new Promise<void>((resolve) => {
    this.signal.addEventListener('abort', () => resolve());
  });

  constructor(private readonly clock: Clock) {}

  /** One that is only asked and polled. It sets no timer, so its `signal` tells nothing. */
  static polled(timeoutMs: number): Deadline {
    const deadline = new Deadline(systemClock);
    deadline.at = systemClock.now() + timeoutMs;
    deadline.pollsLeft = Math.ceil(timeoutMs / POLL_MS);
    return deadline;
  }

  get remainingMs(): number {
    return Math.max(0, this.at - this.clock.now());
  }

  /** In whole milliseconds, as a `timeoutMs` option takes them. */
  get leftMs(): number {
    return Math.floor(this.remainingMs);
  }

  get hasPassed(): boolean {
    return this.leftMs === 0 || this.pollsLeft <= 0;
  }

  /** The moment halfway between now and this one. */
  halfway(): Deadline {
    return Deadline.polled(this.leftMs / 2);
  }

  /** Waits while `isBusy` holds, and no longer than this. It polls, since only a shutdown waits. */
  async waitWhile(isBusy: () => boolean): Promise<void> {
    for (; !this.hasPassed && isBusy(); this.pollsLeft--) await realSetTimeout(POLL_MS);
  }

  /** Makes it pass within `timeoutMs`. Until then it keeps the process alive. */
  limit(timeoutMs: number): void {
    const at = this.clock.now() + timeoutMs;
    if (at >= this.at) return;
    this.at = at;
    this.timer?.cancel();
    this.timer = setTimeLimit(this.clock, at, () => this.pass());
  }

  pass(): void {
    this.at = -Infinity;
    this.timer?.cancel();
    this.controller.abort();
  }
}

/** Whether `work` resolves within `timeoutMs`. It never rejects. */
export function succeedsWithin(clock: Clock, timeoutMs: number, work: unknown): Promise<boolean> {
  return new Promise((resolve) => {
    const end = (succeeded: boolean): void => {
      timer.cancel();
      resolve(succeeded);
    };
    const timer = setTimeLimit(clock, clock.now() + timeoutMs, () => end(false));
    Promise.resolve(work).then(
      () => end(true),
      () => end(false),
    );
  });
}
