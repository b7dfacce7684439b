import type { Clock } from '../clock/clock.js';
import { BufferOptionsError } from '../errors/buffer-options.error.js';
import type { Check } from './check-options.js';

/** A number, or its decimal text as an environment variable holds it: `500`, `'500'`, `' 500 '`. */
export type Numeric = number | string;

/** The longest delay that Node's timers hold; a longer one fires at once. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

// `Number()` alone would read '' as 0 and '0x10' as 16.
const DECIMAL = /^[+-]?(\d+(\.\d+)?(e[+-]?\d+)?|Infinity)$/i;

interface Range {
  readonly min?: number;
  readonly max?: number;
  /** Whether `Infinity` is valid too. */
  readonly infinite?: boolean;
}

/** A check that passes the value through when `isValid` holds. */
export function satisfying<T>(rule: string, isValid: (value: unknown) => boolean): Check<T> {
  return (value, owner, option) => {
    if (isValid(value)) return value as T;
    throw new BufferOptionsError(owner, option, rule, value);
  };
}

function numeric(rule: string, infinite: boolean, isValid: (n: number) => boolean): Check<number> {
  return (value, owner, option) => {
    const n = typeof value === 'string' && DECIMAL.test(value.trim()) ? Number(value) : value;
    if (typeof n === 'number' && (isValid(n) || (infinite && n === Infinity))) return n;
    throw new BufferOptionsError(owner, option, infinite ? `${rule}, or Infinity` : rule, value);
  };
}

/** A whole number, from 1 unless `min` says otherwise. */
export function integer({ min = 1, max, infinite = false }: Range = {}): Check<number> {
  const range = max === undefined ? `of at least ${min}` : `from ${min} to ${max}`;
  return numeric(
    `must be a whole number ${range}`,
    infinite,
    (n) => Number.isSafeInteger(n) && n >= min && n <= (max ?? Infinity),
  );
}

/** Milliseconds that a timer can hold, from 1 unless `min` says otherwise. */
export function duration({ min = 1, infinite = false }: Omit<Range, 'max'> = {}): Check<number> {
  return numeric(
    `must be a number of milliseconds from ${min} to ${MAX_TIMER_MS}`,
    infinite,
    (n) => n >= min && n <= MAX_TIMER_MS,
  );
}

export function oneOf<const T extends string>(...choices: T[]): Check<T> {
  const rule = `must be one of ${choices.map((choice) => `'${choice}'`).join(', ')}`;
  return satisfying(rule, (value) => choices.includes(value as T));
}

export function callback<F>(): Check<F> {
  return satisfying('must be a function', (value) => typeof value === 'function');
}

export function hasMethods(value: unknown, ...methods: string[]): boolean {
  const candidate = value as Record<string, unknown> | null | undefined;
  return methods.every((method) => typeof candidate?.[method] === 'function');
}

/** An object with these methods; `what` names it in the message. */
export function implementing<T>(what: string, ...methods: string[]): Check<T> {
  return satisfying(`must be ${what}`, (value) => hasMethods(value, ...methods));
}

export const anything: Check<unknown> = (value) => value;

/** Also takes the words as an environment variable holds them: `'true'`, `' FALSE '`. */
export const flag: Check<boolean> = (value, owner, option) => {
  if (typeof value === 'boolean') return value;
  const word = typeof value === 'string' ? value.trim().toLowerCase() : undefined;
  if (word === 'true' || word === 'false') return word === 'true';
  throw new BufferOptionsError(owner, option, 'must be true or false', value);
};

export const text = satisfying<string>(
  'must be a string that is not blank',
  (value) => typeof value === 'string' && value.trim() !== '',
);

export const clock = implementing<Clock>('a Clock', 'now', 'setTimer', 'defer');

export const abortSignal = implementing<AbortSignal>('an AbortSignal', 'addEventListener');
