import { types } from 'node:util';

const MAX_SHOWN_CHARACTERS = 60;

/** Shows a primitive, and only the kind of anything else, which may hold secrets. */
export function describeValue(value: unknown): string {
  switch (typeof value) {
    case 'string':
      return `'${shorten(value)}'`;
    case 'bigint':
      return `${value}n`;
    case 'function':
      return 'a function';
    case 'object':
      if (value === null) return 'null';
      if (types.isDate(value)) return 'a Date';
      return Array.isArray(value) ? 'an array' : 'an object';
    default:
      return String(value);
  }
}

/** A URL is cut after its scheme, since a password may stand anywhere in the rest. */
function shorten(text: string): string {
  const scheme = text.indexOf('://');
  const end = Math.min(MAX_SHOWN_CHARACTERS, scheme < 0 ? Infinity : scheme + 3);
  return text.length > end ? `${text.slice(0, end)}…` : text;
}
