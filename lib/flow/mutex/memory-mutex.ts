import type { ClockOptions } from '../clock/clock-options.js';
import { MutexLockedError } from '../errors/flow-errors.js';
import { checkFunction, observe, refuse, wrapCall } from '../guard/guard.js';
import { checkOptions } from '../options/check-options.js';
import { clock, flag } from '../options/checks.js';

/** The options of a {@link MemoryMutex}. It never waits, so it never reads its `clock`. */
export interface MemoryMutexOptions extends ClockOptions {
  /** Lets the handle that holds the lock take it again; each `lock` then needs an `unlock`. */
  reentrant?: boolean;
}

const OWNER = 'MemoryMutex';
const checks = { reentrant: flag, clock };

/** A handle on a lock within one process. It never waits: a held lock refuses. */
export class MemoryMutex {
  private readonly reentrant: boolean;
  // One object for all the handles that `share` made.
  private shared: { holder: MemoryMutex | undefined; depth: number } = {
    holder: undefined,
    depth: 0,
  };

  constructor(options?: MemoryMutexOptions) {
    this.reentrant = checkOptions(OWNER, options, checks).reentrant ?? false;
  }

  /** Takes the lock if it can, and says whether it did. */
  lock(): boolean {
    const { shared } = this;
    if (this.isLocked() && !(this.reentrant && shared.holder === this)) return false;
    shared.holder = this;
    shared.depth++;
    return true;
  }

  /** Undoes one `lock`. Returns false, and changes nothing, if this handle is not the holder. */
  unlock(): boolean {
    const { shared } = this;
    if (shared.holder !== this) return false;
    if (--shared.depth === 0) shared.holder = undefined;
    return true;
  }

  /** Whether any handle holds the lock. */
  isLocked(): boolean {
    return this.shared.holder !== undefined;
  }

  /** Another handle on the same lock, for another owner. */
  share(): MemoryMutex {
    const handle = new MemoryMutex({ reentrant: this.reentrant });
    handle.shared = this.shared;
    return handle;
  }

  /** Holds the lock until `fn` returns or its promise settles, or fails with `MutexLockedError`. */
  run<A extends unknown[], R>(fn: (...args: A) => R, ...args: A): R {
    checkFunction(OWNER, fn);
    if (!this.lock()) return refuse(fn, new MutexLockedError());
    const unlock = (): void => void this.unlock();
    return observe(() => fn(...args), unlock, unlock);
  }

  /** `run`, under the name that the other guards use. */
  call<A extends unknown[], R>(fn: (...args: A) => R, ...args: A): R {
    return this.run(fn, ...args);
  }

  /** A function whose every call goes through `run`, with its `this` and arguments. */
  wrap<This, A extends unknown[], R>(
    fn: (this: This, ...args: A) => R,
  ): (this: This, ...args: A) => R {
    return wrapCall(OWNER, fn, (bound) => this.run(bound));
  }
}
