import { untilAborted, WaitLine } from '../../flow/waiting/wait-line.js';

/** Counts calls against a limit that may change. Those who wait are served in turn. */
export class Places {
  private taken = 0;
  private readonly line = new WaitLine<() => void>();

  constructor(private limit: number) {}

  /** If it returns true, `release` must be called exactly once. */
  tryTake(): boolean {
    if (this.taken >= this.limit) return false;
    this.taken++;
    return true;
  }

  /** Resolves with `release`. Rejects with the signal's reason. */
  acquire(signal: AbortSignal): Promise<() => void> {
    if (signal.aborted) return Promise.reject(signal.reason as unknown);
    return this.tryTake() ? Promise.resolve(this.release) : this.line.join(untilAborted(signal));
  }

  readonly release = (): void => {
    this.taken--;
    if (this.line.size > 0) this.serve();
  };

  resize(limit: number): void {
    this.limit = limit;
    this.serve();
  }

  private serve(): void {
    while (this.line.size > 0 && this.tryTake()) this.line.serveFirst(this.release);
  }
}
