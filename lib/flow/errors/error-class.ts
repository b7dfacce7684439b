import { satisfying } from '../options/checks.js';

/** An error class of your own. It is given the message, and `retryAfterMs` is set on the error. */
export type ErrorClass = new (message: string) => Error;

// An arrow function has no prototype, and would fail only at the first refusal.
export const errorClass = satisfying<ErrorClass>(
  'must be an error class',
  (value) => typeof value === 'function' && typeof value.prototype === 'object',
);

/** The refusal as the user's class, if they gave one. */
export function recast(refusal: Error & { retryAfterMs: number }, Custom?: ErrorClass): Error {
  if (Custom === undefined) return refusal;
  const error = new Custom(refusal.message);
  Reflect.set(error, 'retryAfterMs', refusal.retryAfterMs);
  return error;
}
