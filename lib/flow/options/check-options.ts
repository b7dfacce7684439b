import { BufferOptionsError } from '../errors/buffer-options.error.js';
import { meantOption } from './meant-option.js';

/** Returns the value in the form the code uses, or throws `BufferOptionsError`. */
export interface Check<T> {
  (value: unknown, owner: string, option: string): T;
  /** Those of a nested options object. */
  readonly checks?: Checks;
}

export type Checks = Readonly<Record<string, Check<unknown>>>;

/** The options that were given. One that was `undefined` is absent, so a spread keeps defaults. */
export type Checked<C extends Checks> = { -readonly [K in keyof C]?: ReturnType<C[K]> };

/** So few options are as quickly read as a guess at which was meant. */
const FEW = 3;

/**
 * Checks an options object key by key, and refuses keys that have no check.
 * `owner` opens each message: `Buffer "views"`, `FiberPool`.
 */
export function checkOptions<C extends Checks>(
  owner: string,
  options: unknown,
  checks: C,
  path?: string,
): Checked<C> {
  return checkWithin(owner, options, checks, path, checks, path);
}

/** A misplaced option may belong anywhere in `all`, whose path is `root`. */
function checkWithin<C extends Checks>(
  owner: string,
  options: unknown,
  checks: C,
  path: string | undefined,
  all: Checks,
  root: string | undefined,
): Checked<C> {
  if (options === undefined) return {};
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new BufferOptionsError(owner, path ?? 'options', 'must be an object', options);
  }
  const checked: Record<string, unknown> = {};
  for (const key of Object.keys(options)) {
    const value = (options as Record<string, unknown>)[key];
    if (value === undefined) continue;
    const option = path === undefined ? key : `${path}.${key}`;
    const check = Object.hasOwn(checks, key) ? checks[key] : undefined;
    if (check === undefined) {
      const names = Object.keys(checks);
      const meant =
        Object.keys(all).length > FEW ? meantOption(option, pathsOf(all, root)) : undefined;
      const hint = meant ? `did you mean ${meant}?` : `the options are ${names.join(', ')}`;
      throw new BufferOptionsError(owner, option, `is not an option (${hint})`, value);
    }
    checked[key] = check.checks
      ? checkWithin(owner, value, check.checks, option, all, root)
      : check(value, owner, option);
  }
  return checked as Checked<C>;
}

function pathsOf(checks: Checks, path: string | undefined): string[] {
  return Object.entries(checks).flatMap(([key, check]) => {
    const option = path === undefined ? key : `${path}.${key}`;
    return [option, ...pathsOf(check.checks ?? {}, option)];
  });
}

/** A check for a nested options object. */
export function group<C extends Checks>(checks: C): Check<Checked<C>> {
  const check: Check<Checked<C>> = (value, owner, option) =>
    checkOptions(owner, value, checks, option);
  return Object.assign(check, { checks });
}

/** Unwraps an option that has no default. */
export function required<T>(owner: string, option: string, value: T | undefined): T {
  if (value === undefined) throw new BufferOptionsError(owner, option, 'is required', value);
  return value;
}
