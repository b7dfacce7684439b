import { SlideWindowCounter } from '../counter/slide-window-counter.js';
import { type WindowCounter, windowCounter } from '../counter/window-counter.js';
import { checkOptions, required } from '../options/check-options.js';
import { integer, type Numeric } from '../options/checks.js';
import { InstantLimiter } from './instant-limiter.js';
import {
  limiterChecks,
  type LimiterOptions,
  type ManagedLimiter,
  type Outlook,
  UNKNOWN_WAIT_MS,
} from './rate-limiter.js';

/** The options of a {@link CountingRateLimiter}. */
export interface CountingLimiterOptions extends LimiterOptions {
  /** Calls are refused while the counter's total is this or more. */
  limits: Numeric;
  /** Counts the calls that pass. Default: a `SlideWindowCounter` of 30 seconds. */
  counter?: WindowCounter;
}

const OWNER = 'CountingRateLimiter';
const checks = { limits: integer(), counter: windowCounter, ...limiterChecks };

/** Allows `limits` calls in its counter's window. Refused calls are not counted. */
export class CountingRateLimiter extends InstantLimiter implements ManagedLimiter<void> {
  private readonly limits: number;
  private readonly counter: WindowCounter;

  constructor(options: CountingLimiterOptions) {
    const given = checkOptions(OWNER, options, checks);
    super(OWNER, given.errorCtorOnLimited);
    this.limits = required(OWNER, 'limits', given.limits);
    this.counter = given.counter ?? new SlideWindowCounter({ clock: given.clock });
  }

  /** As for any limiter. A counter that throws refuses the call; `challenge` throws its error. */
  override tryAcquire(): number {
    try {
      return this.take();
    } catch {
      return UNKNOWN_WAIT_MS;
    }
  }

  /** Whether the counter has reached `limits`. */
  isBlocking(): boolean {
    return this.counter.getTotal() >= this.limits;
  }

  /** Whether the counter is at 0. */
  isIdle(): boolean {
    return this.counter.getTotal() === 0;
  }

  /** Resets the counter. */
  reset(): void {
    this.counter.reset();
  }

  /** @internal */
  outlook(count: number): Outlook {
    const below = Math.max(1, this.limits - count + 1);
    const waitMs = this.counter.getTotal() < below ? 0 : this.msUntilBelow(below);
    return { waitMs, most: this.limits };
  }

  /** @internal */
  protected take(): number {
    if (!this.isBlocking()) {
      this.counter.increase();
      return 0;
    }
    return this.msUntilBelow(this.limits);
  }

  private msUntilBelow(total: number): number {
    const waitMs = this.counter.msUntilBelow?.(total) ?? NaN;
    return Number.isFinite(waitMs) ? Math.max(1, Math.ceil(waitMs)) : UNKNOWN_WAIT_MS;
  }
}
