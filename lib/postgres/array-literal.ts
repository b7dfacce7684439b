import { isUtf8 } from 'node:buffer';
import { types } from 'node:util';
import { hasMethods } from '../flow/options/checks.js';
import type { Column } from './catalogue.js';

interface Target extends Pick<Column, 'type' | 'category' | 'elementCategory'> {
  /** Whether a `Date` is written in UTC, and not in the process's zone. */
  readonly isUtc: boolean;
}

const NEEDS_ESCAPE = /["\\]/;
const JSON_TYPE = /^pg_catalog\.("?json"?|jsonb)$/;
const BYTEA = 'pg_catalog.bytea';
const ZONELESS = /^pg_catalog\."?_?(timestamp|date)"?$/;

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
  if (Array.isArray(value) && !JSON_TYPE.test(column.type))
    return nestedLiteral(value, elementOf(column));
  if (hasMethods(value, 'toPostgres')) {
    const prepare = (inner: unknown): string | null => toText(inner, column);
    return prepare((value as { toPostgres(next: typeof prepare): unknown }).toPostgres(prepare));
  }
  const json = JSON.stringify(value) as string | undefined;
  if (json === '{}' && Object.prototype.toString.call(value) !== '[object Object]') {
    throw new TypeError('A Set, a Map, a promise and the like lose their content as JSON.');
  }
  // A decimal class, an ObjectId or a URL gives its text as a JSON string.
  if (json?.startsWith('"') && !keepsQuotes(column)) return JSON.parse(json) as string;
  return json ?? null;
}

function keepsQuotes({ type, category }: Target): boolean {
  return category === 'U' && (type === BYTEA || JSON_TYPE.test(type));
}

/** Inside an array, `pg` writes bytes and dates in one way whatever the column is. */
function elementOf({ type, elementCategory, isUtc }: Target): Target {
  const category = type === 'pg_catalog._uuid' ? 'S' : (elementCategory ?? 'U');
  return { type: BYTEA, category, elementCategory, isUtc };
}

function nestedLiteral(values: readonly unknown[], element: Target): string {
  const elements = Array.from(values, (value) =>
    Array.isArray(value) ? nestedLiteral(value, element) : quote(toText(value, element)),
  );
  return `{${elements.join(',')}}`;
}

function bytesToText(view: ArrayBufferView, { type, category }: Target): string {
  const bytes = Buffer.from(view.buffer, view.byteOffset, view.byteLength);
  if (type === BYTEA) return `\\x${bytes.toString('hex')}`;
  if (type === 'pg_catalog.uuid') return bytes.toString('hex');
  if ((category === 'S' || JSON_TYPE.test(type)) && isUtf8(bytes)) return bytes.toString();
  throw new TypeError('Bytes fit only bytea, uuid or, as UTF-8, text.');
}

const pad = (number: number, width = 2): string => String(number).padStart(width, '0');

/** A column without a zone keeps the day and the time, and drops the offset. */
function dateToText(date: Date, { type, isUtc }: Target): string {
  if (Number.isNaN(date.getTime())) throw new RangeError('The Date is not valid.');
  const year = isUtc ? date.getUTCFullYear() : date.getFullYear();
  if (type === 'pg_catalog.timestamptz' && year > 1 && year < 9999) return date.toISOString();

  const [month, day, ...time] = (
    isUtc
      ? [
          date.getUTCMonth() + 1,
          date.getUTCDate(),
          date.getUTCHours(),
          date.getUTCMinutes(),
          date.getUTCSeconds(),
        ]
      : [date.getMonth() + 1, date.getDate(), date.getHours(), date.getMinutes(), date.getSeconds()]
  ).map((part) => pad(part));
  const east = isUtc ? 0 : -Math.trunc(date.getTimezoneOffset());
  const zone = `${east < 0 ? '-' : '+'}${pad(Math.floor(Math.abs(east) / 60))}:${pad(Math.abs(east) % 60)}`;
  return `${pad(year < 1 ? 1 - year : year, 4)}-${month}-${day}T${time.join(':')}.${pad(date.getMilliseconds(), 3)}${zone}${year < 1 ? ' BC' : ''}`;
}

/** Whether what the column keeps of these values depends on `timestamps`, at some time of the year. */
export function dependsOnZone(values: readonly unknown[], { type }: Column): boolean {
  if (!ZONELESS.test(type)) return false;
  const year = new Date().getFullYear();
  if ([0, 6].every((month) => new Date(year, month).getTimezoneOffset() === 0)) return false;
  const hasDate = (value: unknown): boolean =>
    Array.isArray(value) ? value.some(hasDate) : types.isDate(value);
  return hasDate(values);
}

/** The texts, with their quotes, that `pg` would store for the ObjectIds and the like among these. */
export function quotedTexts(values: readonly unknown[]): string[] {
  const isLikeText = (value: unknown): boolean =>
    hasMethods(value, 'toJSON') && !types.isDate(value) && !hasMethods(value, 'toPostgres');
  return values
    .filter((value) => typeof value === 'object' && isLikeText(value))
    .map((value) => String(JSON.stringify(value)))
    .filter((json) => json.startsWith('"'));
}
