import { isUtf8 } from 'node:buffer';
import { types } from 'node:util';
import { hasMethods } from '../flow/options/checks.js';
import type { Column } from './catalogue.js';

type Target = Pick<Column, 'type' | 'category'>;

const NEEDS_ESCAPE = /["\\]/;
const JSON_TYPE = /^pg_catalog\.("?json"?|jsonb)$/;
/** Inside an array, `pg` writes a value in one way whatever the column is. */
const ELEMENT: Target = { type: 'pg_catalog.bytea', category: 'U' };

/**
 * One column of a batch as an array's text, each value as `pg` would send it alone. Writing it
 * here makes every client store the same. It throws for a value that has no such text.
 */
export function arrayLiteral(values: readonly unknown[], column: Target): string {
  let text = '{';
  for (let index = 0; index < values.length; index++) {
    if (index > 0) text += ',';
    const value = values[index];
    text += typeof value === 'number' ? value : quote(toText(value, column));
  }
  return `${text}}`;
}

function quote(text: string | null): string {
  if (text === null) return 'NULL';
  return `"${NEEDS_ESCAPE.test(text) ? text.replace(/["\\]/g, '\\$&') : text}"`;
}

function toText(value: unknown, column: Target): string | null {
  switch (typeof value) {
    case 'string':
      return value;
    case 'number':
    case 'bigint':
    case 'boolean':
      return String(value);
    case 'undefined':
      return null;
    case 'object':
      return value === null ? null : objectToText(value, column);
    default:
      throw new TypeError(`A ${typeof value} is not data.`);
  }
}

function objectToText(value: object, column: Target): string | null {
  if (types.isDate(value)) return dateToText(value, column);
  if (ArrayBuffer.isView(value)) return bytesToText(value, column);
  // `pg` sends an array in PostgreSQL's notation even to a JSON column, which refuses it.
  if (Array.isArray(value) && !JSON_TYPE.test(column.type)) return nestedLiteral(value);
  if (hasMethods(value, 'toPostgres')) {
    const prepare = (inner: unknown): string | null => toText(inner, column);
    return prepare((value as { toPostgres(next: typeof prepare): unknown }).toPostgres(prepare));
  }
  const json = JSON.stringify(value) as string | undefined;
  if (json === '{}' && Object.prototype.toString.call(value) !== '[object Object]') {
    throw new TypeError('A Set, a Map, a promise and the like lose their content as JSON.');
  }
  // A decimal class gives its digits as a JSON string, whose quotes no number takes.
  if (column.category === 'N' && json?.startsWith('"')) return JSON.parse(json) as string;
  return json ?? null;
}

function nestedLiteral(values: readonly unknown[]): string {
  const elements = Array.from(values, (value) =>
    Array.isArray(value) ? nestedLiteral(value) : quote(toText(value, ELEMENT)),
  );
  return `{${elements.join(',')}}`;
}

function bytesToText(view: ArrayBufferView, { type, category }: Target): string {
  const bytes = Buffer.from(view.buffer, view.byteOffset, view.byteLength);
  if (type === 'pg_catalog.bytea') return `\\x${bytes.toString('hex')}`;
  if (type === 'pg_catalog.uuid') return bytes.toString('hex');
  if ((category === 'S' || JSON_TYPE.test(type)) && isUtf8(bytes)) return bytes.toString();
  throw new TypeError('Bytes fit only bytea, uuid or, as UTF-8, text.');
}

const pad = (number: number, width = 2): string => String(number).padStart(width, '0');

/** In this process's time zone, which is what a column without a zone keeps. */
function dateToText(date: Date, { type }: Target): string {
  if (Number.isNaN(date.getTime())) throw new RangeError('The Date is not valid.');
  const year = date.getFullYear();
  if (type === 'pg_catalog.timestamptz' && year > 1 && year < 9999) return date.toISOString();

  const day = `${pad(year < 1 ? 1 - year : year, 4)}-${pad(date.getMonth() + 1)}-${pad(date.getDate())}`;
  const time = [date.getHours(), date.getMinutes(), date.getSeconds()].map((part) => pad(part));
  const east = -Math.trunc(date.getTimezoneOffset());
  const zone = `${east < 0 ? '-' : '+'}${pad(Math.floor(Math.abs(east) / 60))}:${pad(Math.abs(east) % 60)}`;
  return `${day}T${time.join(':')}.${pad(date.getMilliseconds(), 3)}${zone}${year < 1 ? ' BC' : ''}`;
}
