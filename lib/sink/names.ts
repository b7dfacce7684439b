// The names in a sink's options, and the properties of its rows.
import { BufferOptionsError } from '../flow/errors/buffer-options.error.js';
import type { Check } from '../flow/options/check-options.js';
import { satisfying } from '../flow/options/checks.js';

const isName = (value: unknown): value is string =>
  typeof value === 'string' && value !== '' && !value.includes('\0');

export const name = satisfying<string>('must be a name', isName);

export const columns: Check<Map<string, string | null>> = (value, owner, option) => {
  if (!isRow(value)) {
    throw new BufferOptionsError(owner, option, 'must be an object of column names', value);
  }
  const entries = Object.entries(value).filter(([, column]) => column !== undefined);
  return new Map(
    entries.map(([property, column]) => [
      property,
      column === null ? null : name(column, owner, `${option}.${property}`),
    ]),
  );
};

export const key: Check<string[]> = (value, owner, option) => {
  const names: unknown[] = Array.isArray(value) ? value : [value];
  if (names.length > 0 && names.every(isName)) return [...names];
  throw new BufferOptionsError(owner, option, 'must name one or more columns', value);
};

export function snakeCase(property: string): string {
  const wordStart = /(?<=[\p{Ll}\d])(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}\p{Ll})/gu;
  return property.replace(wordStart, '_').toLowerCase();
}

/** False for an array, and for a promise or a Map, which would be stored as a row of defaults. */
export function isRow(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

/** The getters of a class and of those that it extends. */
export function getterNames(prototype: object | null): string[] {
  if (prototype === null) return [];
  const names = Object.entries(Object.getOwnPropertyDescriptors(prototype))
    .filter(([property, descriptor]) => descriptor.get !== undefined && property !== '__proto__')
    .map(([property]) => property);
  return [...names, ...getterNames(Object.getPrototypeOf(prototype) as object | null)];
}
