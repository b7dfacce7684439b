import { plural } from '../logging/buffer-log.js';
import { unwatchExit, watchExit } from '../runtime/exit-watch.js';
import type { Runtime } from '../runtime/runtime.js';

/** Sums drops and tells the log once a turn, so that a drop costs its writer no clock read. */
export class DropWarning {
  private untold = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly cause: string,
  ) {}

  add(count: number): void {
    if (this.untold === 0) {
      this.runtime.clock.defer(this.tell);
      watchExit(this.flush);
    }
    this.untold += count;
  }

  /** Logs all that the rate limit has held back. */
  readonly flush = (): void => {
    unwatchExit(this.flush);
    this.tell();
    this.runtime.log.reportAll();
  };

  private readonly tell = (): void => {
    const count = this.untold;
    if (count === 0) return;
    this.untold = 0;
    this.runtime.log.warn('drop', (n) => `dropped ${plural(n, 'event')}: ${this.cause}.`, count);
  };
}
