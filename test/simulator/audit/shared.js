import { check, checkSame } from '../model/check.js';

/** A pool and a breaker that the buffer shares with a neighbour. */
export class Shared {
  /** Calls that have a right to a fiber, the neighbour's included. */
  running = 0;
  /** Calls that have timed out, and keep their fiber under `awaitAborted`. */
  abandoned = 0;
  /** The neighbour's calls that have not ended. */
  unfinished = 0;

  constructor({ FiberPool, CircuitBreaker }, clock, { pool, breaker, cooldownMs }) {
    this.clock = clock;
    this.size = pool ?? Infinity;
    this.pool = pool && new FiberPool({ maxFibers: pool, clock });
    const limits = { breakThreshold: breaker, cooldownTimeMs: cooldownMs, warmupThreshold: 2 };
    this.breaker = breaker && new CircuitBreaker({ ...limits, clock });
  }

  begin() {
    check(++this.running <= this.size, 'concurrency', 'too many calls run at once');
  }

  async neighbour({ ms, fails }) {
    const { signal } = new AbortController();
    this.unfinished++;
    const pass = await this.breaker?.acquire(signal);
    const release = await this.pool?.acquire(signal);
    this.running++;
    await new Promise((resolve) => this.clock.after(ms, resolve));
    this.running--;
    this.unfinished--;
    if (fails) pass?.fail(new Error('down'));
    else pass?.succeed();
    release?.();
  }

  /** A buffer that waits for anything but its sink holds no fiber. */
  checkRest() {
    const spare = (this.pool?.busyFibers ?? 0) - this.running - this.abandoned;
    check(spare <= 0, 'concurrency', 'a fiber is held with no call');
  }

  checkEnd() {
    checkSame(
      this.unfinished,
      0,
      'progress',
      "the number of the neighbour's calls that still wait",
    );
    checkSame(this.pool?.busyFibers ?? 0, 0, 'concurrency', 'the number of fibers still held');
  }
}
