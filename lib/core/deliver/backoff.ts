import type { Engine } from '../engine/engine.js';

/** The waits between attempts. */
export class Backoff<T> {
  private readonly sleepers = new Set<() => void>();

  constructor(private readonly engine: Engine<T>) {}

  /** Resolves after the delay that this many failures call for, or when `signal` aborts. */
  wait(failures: number, signal: AbortSignal): Promise<void> {
    if (signal.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        timer.cancel();
        this.sleepers.delete(wake);
        signal.removeEventListener('abort', wake);
        resolve();
      };
      const timer = this.engine.runtime.clock.setTimer(wake, this.delayMs(failures));
      this.sleepers.add(wake);
      signal.addEventListener('abort', wake);
    });
  }

  /** At shutdown, a sink that has recovered should not wait out a long delay. */
  wakeAll(): void {
    for (const wake of this.sleepers) wake();
  }

  private delayMs(failures: number): number {
    const { settings, runtime, lifecycle } = this.engine;
    const { initialDelayMs, maxDelayMs } = settings.retry;
    const doubled = Math.min(maxDelayMs, initialDelayMs * 2 ** Math.min(failures - 1, 31));
    const jittered = doubled * (1 - runtime.random() / 2);
    // A drain never sleeps through its deadline while it could try once more.
    const { remainingMs } = lifecycle;
    return remainingMs > 0
      ? Math.min(jittered, Math.max(initialDelayMs, remainingMs / 2))
      : jittered;
  }
}
