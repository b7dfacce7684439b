import type { Runtime } from './runtime.js';
import { plural } from './buffer-log.js';

/** Sums drops and tells the log once a turn, so that a drop costs its writer no clock read. */
export class DropWarning {
  private untold = 0;

  constructor(
    private readonly runtime: Runtime,
    private readonly noun: 'item' | 'event',
    private readonly cause: string,
  ) {}

  add(count: number): void {
    if (this.untold === 0) this.runtime.clock.defer(() => this.tell());
    this.untold += count;
  }

  /** Logs all that the rate limit has held back. */
  flush(): void {
    this.tell();
    this.runtime.log.reportAll();
  }

  tell(): void {
    const { untold, noun, cause } = this;
    if (untold === 0) return;
    this.untold = 0;
    this.runtime.log.warn('drop', (n) => `dropped ${plural(n, noun)}: ${cause}.`, untold);
  }
}
