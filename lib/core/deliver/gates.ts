import type { BreakerPass } from '../../flow/breaker/breaker-pass.js';
import { CircuitBreaker, FiberPool, type RateLimiter } from '../../flow/index.js';
import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import type { GivenOptions } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Waits } from './waits.js';

/** Leave to make one processor call. */
export interface Permit {
  /** Takes the call's verdict. */
  readonly pass: BreakerPass | undefined;
  /** Gives back the place among the concurrent calls. */
  readonly release: (() => void) | undefined;
}

/** What a processor call waits for: the circuit breaker, `concurrency` and `rateLimit`. */
export class Gates {
  readonly breaker: CircuitBreaker | undefined;
  /** False when no gate is configured, so that a call need not wait at all. */
  readonly exist: boolean;
  private readonly pool: FiberPool | undefined;
  private readonly limiter: RateLimiter | undefined;
  /** Lines partitions up at the limiter, so that none is starved. */
  private readonly limiterLine: FiberPool;
  private readonly unsubscribes: (() => void)[];

  constructor(
    private readonly runtime: Runtime,
    { concurrency = Infinity, circuitBreaker, rateLimit }: GivenOptions,
  ) {
    const { clock } = runtime;
    if (typeof concurrency !== 'number') this.pool = concurrency;
    else if (concurrency < Infinity) this.pool = new FiberPool({ maxFibers: concurrency, clock });
    this.breaker =
      circuitBreaker instanceof CircuitBreaker
        ? circuitBreaker
        : circuitBreaker && new CircuitBreaker({ clock, ...circuitBreaker });
    this.limiter = rateLimit;
    this.limiterLine = new FiberPool({ maxFibers: 1, clock });
    this.exist = (this.pool ?? this.breaker ?? this.limiter) !== undefined;
    this.unsubscribes = this.breaker ? this.relayEvents(this.breaker) : [];
  }

  /** Rejects at a halt, or if a shared pool is closed. */
  async enter(waits: Waits): Promise<Permit> {
    for (;;) {
      const pass = await (this.breaker && waits.acquire(this.breaker));
      let release: Permit['release'];
      try {
        release = await (this.pool && waits.acquire(this.pool));
        if (this.limiter && !pass?.isStale) await this.takeTurn(this.limiter, waits);
        // The breaker may have opened during the other two waits.
        if (!pass?.isStale) return { pass, release };
      } catch (error) {
        giveBack({ pass, release });
        throw error;
      }
      giveBack({ pass, release });
    }
  }

  /** Lets go of a shared breaker. */
  close(): void {
    for (const unsubscribe of this.unsubscribes) unsubscribe();
  }

  private async takeTurn(limiter: RateLimiter, waits: Waits): Promise<void> {
    const leaveLine = await waits.acquire(this.limiterLine);
    try {
      for (let waitMs = limiter.tryAcquire(); waitMs > 0; waitMs = limiter.tryAcquire()) {
        await waits.sleep(Math.min(waitMs, MAX_TIMER_MS));
        waits.signal.throwIfAborted();
      }
    } finally {
      leaveLine();
    }
  }

  private relayEvents(breaker: CircuitBreaker): (() => void)[] {
    const { name: buffer, events, log } = this.runtime;
    const topic = events.topics.breaker;
    return [
      breaker.on('opened', () => {
        log.warn('breaker', () => 'its circuit breaker is open; batches wait for the cooldown.');
        topic.emit({ buffer, state: 'open' });
      }),
      breaker.on('half_opened', () => topic.emit({ buffer, state: 'halfOpen' })),
      breaker.on('closed', () => topic.emit({ buffer, state: 'closed' })),
    ];
  }
}

/** Returns a permit with no verdict. */
export function giveBack(permit: Permit | undefined): void {
  permit?.pass?.release();
  permit?.release?.();
}
