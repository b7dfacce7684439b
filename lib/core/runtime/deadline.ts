import type { Clock, Timer } from '../../flow/clock/clock.js';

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
  readonly signal: AbortSignal = this.controller.signal;
  readonly passed = new Promise<void>((resolve) => {
    this.signal.addEventListener('abort', () => resolve());
  });

  constructor(private readonly clock: Clock) {}

  get remainingMs(): number {
    return Math.max(0, this.at - this.clock.now());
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
