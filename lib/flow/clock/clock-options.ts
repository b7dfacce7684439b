import type { Clock } from './clock.js';

/** What every flow class takes. */
export interface ClockOptions {
  /** The source of time and timers. Default: Node's monotonic clock. */
  clock?: Clock;
}
