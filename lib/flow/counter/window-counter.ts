import { implementing } from '../options/checks.js';

/** Counts recent events, for a `CountingRateLimiter` or a `CircuitBreaker`. */
export interface WindowCounter {
  /** Counts one event. */
  increase(): void;
  /** How many events still count. */
  getTotal(): number;
  reset(): void;
  /** Milliseconds until the total is below `limit`. Without it, a limiter advises one second. */
  msUntilBelow?(limit: number): number;
}

export const windowCounter = implementing<WindowCounter>(
  'a counter with increase, getTotal and reset',
  'increase',
  'getTotal',
  'reset',
);
