import type { BreakerPass } from '../../flow/breaker/breaker-pass.js';
import { FiberPool, type RateLimiter } from '../../flow/index.js';
import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import type { DrainSignal } from '../model/drain-signal.js';
import type { GivenOptions } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import { BreakerGate } from './breaker-gate.js';
import type { Waits } from './waits.js';

/** A sink that only ever asks for patience spends attempts again after this long. */
const FREE_HOLDS_MS = 600_000;

/** Leave to make one processor call. */
export interface Permit {
  /** Takes the call's verdict. */
  readonly pass: BreakerPass | undefined;
  /** Gives back the place among the concurrent calls. */
  readonly release: (() => void) | undefined;
}

/** What a call waits for: a `RetryAfterError`, the breaker, `concurrency` and `rateLimit`. */
export class Gates {
  readonly breaker: BreakerGate | undefined;
  /** How many calls wait for `rateLimit`. */
  paced = 0;
  private readonly pool: FiberPool | undefined;
  private readonly limiter: RateLimiter | undefined;
  /** Lines lanes up at the limiter, so that none is starved. */
  private readonly limiterLine: FiberPool;
  private readonly exist: boolean;
  /** Set from a `RetryAfterError` until the next success. */
  private held: { readonly since: number; until: number } | undefined = undefined;

  constructor(
    private readonly runtime: Runtime,
    drain: DrainSignal,
    { concurrency = Infinity, circuitBreaker, rateLimit }: GivenOptions,
  ) {
    const { clock } = runtime;
    if (typeof concurrency !== 'number') this.pool = concurrency;
    else if (concurrency < Infinity) this.pool = new FiberPool({ maxFibers: concurrency, clock });
    this.breaker = circuitBreaker && new BreakerGate(runtime, drain, circuitBreaker);
    this.limiter = rateLimit;
    this.limiterLine = new FiberPool({ maxFibers: 1, clock });
    this.exist = (this.pool ?? this.breaker ?? this.limiter) !== undefined;
  }

  /** Whether a call need not wait at all. */
  get areOpen(): boolean {
    return !this.exist && (this.held === undefined || this.holdLeftMs() === 0);
  }

  /** Lets no call begin for this long. Returns false once the sink has asked for too long. */
  hold(ms: number): boolean {
    const now = this.runtime.clock.now();
    const held = (this.held ??= { since: now, until: now });
    held.until = Math.max(held.until, now + ms);
    return now - held.since < FREE_HOLDS_MS;
  }

  succeeded(): void {
    if (this.held === undefined) return;
    // A call that began before the hold does not lift it.
    const since = this.runtime.clock.now();
    this.held = this.held.until > since ? { since, until: this.held.until } : undefined;
  }

  /**
   * Holds nothing while it waits for a hold or the limiter. `kept` is the permit of a call just
   * made. Rejects at a halt, or if a shared pool is closed.
   */
  async enter(waits: Waits, kept?: Permit): Promise<Permit> {
    let leaveLine: (() => void) | undefined;
    try {
      for (let permit = kept; ; permit = undefined) {
        if (permit === undefined) {
          if (this.holdLeftMs() > 0) await waits.sleep(this.holdLeftMs());
          if (this.limiter) leaveLine ??= await waits.acquire(this.limiterLine);
          permit = await this.takePlace(waits);
        }
        // The breaker may have opened, or a hold begun, during the waits.
        const mustWait = permit.pass?.isStale || this.holdLeftMs() > 0 || waits.isHalted;
        const waitMs = mustWait ? 0 : (this.limiter?.tryAcquire() ?? 0);
        if (!mustWait && !(waitMs > 0)) return permit;
        giveBack(permit);
        if (waitMs > 0) await this.pace(waits, waitMs);
        waits.signal.throwIfAborted();
      }
    } finally {
      leaveLine?.();
    }
  }

  private holdLeftMs(): number {
    return this.held === undefined ? 0 : Math.max(0, this.held.until - this.runtime.clock.now());
  }

  private async takePlace(waits: Waits): Promise<Permit> {
    const pass = await (this.breaker && waits.acquire(this.breaker));
    try {
      const release = await (this.pool && waits.acquire(this.pool));
      // Each call that ends hands its place on at once, so a backlog would never let the loop turn.
      await waits.yieldIfDue();
      return { pass, release };
    } catch (error) {
      pass?.release();
      throw error;
    }
  }

  private async pace(waits: Waits, waitMs: number): Promise<void> {
    this.paced++;
    await waits.sleep(Math.min(waitMs, MAX_TIMER_MS));
    this.paced--;
  }
}

/** Returns a permit with no verdict. */
export function giveBack(permit: Permit | undefined): void {
  permit?.pass?.release();
  permit?.release?.();
}
