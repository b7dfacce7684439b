import type { ClockOptions } from '../clock/clock-options.js';
import type { Clock } from '../clock/clock.js';
import { msUntil } from '../clock/ms-until.js';
import { systemClock } from '../clock/system-clock.js';
import { checkOptions } from '../options/check-options.js';
import { clock, duration, integer, type Numeric } from '../options/checks.js';
import type { WindowCounter } from './window-counter.js';

/** The options of a {@link SlideWindowCounter}. */
export interface SlideWindowCounterOptions extends ClockOptions {
  /** The length of one window. Default 10,000. */
  windowSizeMs?: Numeric;
  /** How many windows count. Default 3. */
  windowQty?: Numeric;
}

const OWNER = 'SlideWindowCounter';
const checks = { windowSizeMs: duration(), windowQty: integer(), clock };
const aStep = integer({ min: 0 });

/** Counts the events of the last `windowSizeMs × windowQty`, forgetting a window at a time. */
export class SlideWindowCounter implements WindowCounter {
  private readonly windowSizeMs: number;
  private readonly spanMs: number;
  private readonly clock: Clock;
  // Oldest first. A window opens with its first event, so a quiet time takes no memory.
  private windows: { readonly openedAt: number; count: number }[] = [];
  private total = 0;

  constructor(options?: SlideWindowCounterOptions) {
    const given = checkOptions(OWNER, options, checks);
    this.windowSizeMs = given.windowSizeMs ?? 10_000;
    this.spanMs = this.windowSizeMs * (given.windowQty ?? 3);
    this.clock = given.clock ?? systemClock;
  }

  /** Counts `step` events, a whole number. Default 1. */
  increase(step = 1): void {
    const count = aStep(step, OWNER, 'step');
    if (count === 0) return;
    const now = this.slide();
    const newest = this.windows.at(-1);
    if (newest && msUntil(newest.openedAt + this.windowSizeMs, now) > 0) newest.count += count;
    else this.windows.push({ openedAt: now, count });
    this.total += count;
  }

  getTotal(): number {
    this.slide();
    return this.total;
  }

  reset(): void {
    this.windows = [];
    this.total = 0;
  }

  /** Milliseconds until the total is below `limit`, if nothing more is counted; 0 if it is now. */
  msUntilBelow(limit: number): number {
    const now = this.slide();
    let left = this.total;
    let belowAt = now;
    for (const { openedAt, count } of this.windows) {
      if (left < limit) break;
      left -= count;
      belowAt = openedAt + this.spanMs;
    }
    return msUntil(belowAt, now);
  }

  /** Forgets the windows that are over, and returns the time. */
  private slide(): number {
    const now = this.clock.now();
    for (let oldest = this.windows[0]; oldest; oldest = this.windows[0]) {
      if (msUntil(oldest.openedAt + this.spanMs, now) > 0) break;
      this.total -= oldest.count;
      this.windows.shift();
    }
    return now;
  }
}
