import { callback } from '../options/checks.js';

const aFunction = callback();

/** Refuses what cannot be called, before a permit is spent on it. */
export function checkFunction(owner: string, fn: unknown): void {
  aFunction(fn, owner, 'fn');
}

function isAsync(fn: object): boolean {
  return Reflect.get(fn, Symbol.toStringTag) === 'AsyncFunction';
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

/** Fails the way `fn` would: the callers of an `async` function expect a rejection, not a throw. */
export function refuse<R>(fn: (...args: never) => R, error: unknown): R {
  if (isAsync(fn)) return Promise.reject(error) as R;
  throw error;
}

/** Runs `work` and reports how it ended: at once, or when the promise it returns settles. */
export function observe<R>(
  work: () => R,
  onSuccess: () => void,
  onFailure: (error: unknown) => void,
): R {
  const succeed = <V>(value: V): V => {
    onSuccess();
    return value;
  };
  const fail = (error: unknown): never => {
    onFailure(error);
    throw error;
  };
  let result: R;
  try {
    result = work();
    if (isThenable(result)) return Promise.resolve(result).then(succeed, fail) as R;
  } catch (error) {
    return fail(error);
  }
  return succeed(result);
}

/** A function that hands `fn`, bound to its own `this` and arguments, to `call`. */
export function wrapCall<This, A extends unknown[], R, Result>(
  owner: string,
  fn: (this: This, ...args: A) => R,
  call: (bound: () => R) => Result,
): (this: This, ...args: A) => Result {
  checkFunction(owner, fn);
  function wrapper(this: This, ...args: A): Result {
    return call((fn as (...args: unknown[]) => R).bind(this, ...args));
  }
  if (!isAsync(fn)) return wrapper;
  // Stays `async`, so that a guard around this one rejects too.
  return async function (this: This, ...args: A) {
    return await wrapper.apply(this, args);
  } as typeof wrapper;
}
