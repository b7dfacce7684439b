import type { Clock } from '../clock/clock.js';
import { msUntil, ROUNDING_MS } from '../clock/ms-until.js';
import { systemClock } from '../clock/system-clock.js';
import { BufferOptionsError } from '../errors/buffer-options.error.js';
import { checkOptions, required } from '../options/check-options.js';
import { duration, integer, type Numeric } from '../options/checks.js';
import { InstantLimiter } from './instant-limiter.js';
import {
  limiterChecks,
  type LimiterOptions,
  type ManagedLimiter,
  type Outlook,
} from './rate-limiter.js';

/** The options of a {@link TokenBucketRateLimiter}. */
export interface TokenBucketOptions extends LimiterOptions {
  /** The most tokens held, and so the largest burst. */
  capacity: Numeric;
  /** One token is added this often. It may be a fraction: 0.1 is 10,000 a second. */
  refillIntervalMs: Numeric;
  /** The tokens held at the start and after `reset`. Default `capacity`. */
  initialTokens?: Numeric;
}

const OWNER = 'TokenBucketRateLimiter';

const checks = {
  capacity: integer(),
  refillIntervalMs: duration({ min: 0.001 }),
  initialTokens: integer({ min: 0 }),
  ...limiterChecks,
};

/** Allows a burst of `capacity` calls, then one each `refillIntervalMs`, and refuses the rest. */
export class TokenBucketRateLimiter extends InstantLimiter implements ManagedLimiter<void> {
  private readonly capacity: number;
  private readonly refillIntervalMs: number;
  private readonly initialTokens: number;
  private readonly clock: Clock;
  private tokens: number;
  // When the next token began to be earned, so that frequent calls lose no part of one.
  private earningSince: number;

  constructor(options: TokenBucketOptions) {
    const given = checkOptions(OWNER, options, checks);
    super(OWNER, given.errorCtorOnLimited);
    this.capacity = required(OWNER, 'capacity', given.capacity);
    this.refillIntervalMs = required(OWNER, 'refillIntervalMs', given.refillIntervalMs);
    this.initialTokens = given.initialTokens ?? this.capacity;
    if (this.initialTokens > this.capacity) {
      const rule = `must be at most capacity (${this.capacity})`;
      throw new BufferOptionsError(OWNER, 'initialTokens', rule, this.initialTokens);
    }
    this.clock = given.clock ?? systemClock;
    this.tokens = this.initialTokens;
    this.earningSince = this.clock.now();
  }

  /** Whether the bucket is empty. */
  isBlocking(): boolean {
    this.refill();
    return this.tokens === 0;
  }

  /** Whether the bucket is full. */
  isIdle(): boolean {
    this.refill();
    return this.tokens === this.capacity;
  }

  /** Starts again with `initialTokens`. */
  reset(): void {
    this.tokens = this.initialTokens;
    this.earningSince = this.clock.now();
  }

  /** @internal */
  outlook(count: number): Outlook {
    const now = this.refill();
    const missing = Math.min(count, this.capacity) - this.tokens;
    const earnedAt = this.earningSince + missing * this.refillIntervalMs;
    return { waitMs: missing > 0 ? msUntil(earnedAt, now) || 1 : 0, most: this.capacity };
  }

  /** @internal */
  protected take(): number {
    const now = this.refill();
    if (this.tokens === 0) return msUntil(this.earningSince + this.refillIntervalMs, now) || 1;
    this.tokens--;
    return 0;
  }

  /** Adds the tokens earned, and returns the time. */
  private refill(): number {
    const now = this.clock.now();
    const earned = Math.floor((now - this.earningSince + ROUNDING_MS) / this.refillIntervalMs);
    if (this.tokens + earned >= this.capacity) {
      this.tokens = this.capacity;
      this.earningSince = now;
    } else if (earned > 0) {
      this.tokens += earned;
      this.earningSince += earned * this.refillIntervalMs;
    }
    return now;
  }
}
