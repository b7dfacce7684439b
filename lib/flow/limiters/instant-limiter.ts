import { type ErrorClass, recast } from '../errors/error-class.js';
import { RateLimitedError } from '../errors/flow-errors.js';
import { checkFunction, refuse, wrapCall } from '../guard/guard.js';
import type { RateLimiter } from './rate-limiter.js';

/** A limiter that answers at once: a call passes or is refused, and never waits. */
export abstract class InstantLimiter implements RateLimiter {
  protected constructor(
    private readonly owner: string,
    private readonly errorClass: ErrorClass | undefined,
  ) {}

  /** Takes a permit and returns 0, or returns the milliseconds after which to try again. */
  tryAcquire(): number {
    return this.take();
  }

  /** Takes a permit, or throws `RateLimitedError`. */
  challenge(): void {
    const waitMs = this.take();
    if (waitMs > 0) throw this.limitedError(waitMs);
  }

  /** Takes a permit and calls `fn`, or fails with `RateLimitedError`. */
  call<A extends unknown[], R>(fn: (...args: A) => R, ...args: A): R {
    checkFunction(this.owner, fn);
    const waitMs = this.take();
    return waitMs > 0 ? refuse(fn, this.limitedError(waitMs)) : fn(...args);
  }

  /** A function whose every call goes through `call`, with its `this` and arguments. */
  wrap<This, A extends unknown[], R>(
    fn: (this: This, ...args: A) => R,
  ): (this: This, ...args: A) => R {
    return wrapCall(this.owner, fn, (bound) => this.call(bound));
  }

  /** @internal */
  limitedError(retryAfterMs: number): Error {
    return recast(new RateLimitedError(retryAfterMs), this.errorClass);
  }

  /**
   * `tryAcquire`, but free to throw what the user's code throws.
   * @internal
   */
  protected abstract take(): number;
}
