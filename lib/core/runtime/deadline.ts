import type { Clock, Timer } from '../../flow/clock/clock.js';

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
    this.timer = this.clock.setTimer(() => this.pass(), timeoutMs);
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
    const timer = clock.setTimer(() => end(false), timeoutMs);
    Promise.resolve(work).then(
      () => end(true),
      () => end(false),
    );
  });
}
