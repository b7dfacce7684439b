// Turns rows into the lines of JSONEachRow. ClickHouse wraps a number that is too large, and moves
// a time that is out of range, without a word. So those are refused here.
import { types } from 'node:util';
import { getterNames, isRow, snakeCase } from '../sink/names.js';
import { refusal, type Refusals, SinkError, withFault } from '../sink/sink.error.js';
import type { Column } from './catalogue.js';

/** How properties find their columns. */
export interface Mapping {
  readonly columns: ReadonlyMap<string, string | null>;
  readonly unknown: 'fail' | 'ignore';
}

export interface Encoded {
  /** A line for each row. */
  readonly body: Buffer;
  /** Those that at least one row fills. */
  readonly columns: readonly string[];
}

/** Gives a value's JSON. It throws a `Refused` with the rule that the value breaks. */
type Encoder = (value: unknown) => string;
class Refused extends Error {}

interface Field {
  readonly column: string;
  /** What comes before its value, as the row's first field and as a later one. */
  readonly first: string;
  readonly later: string;
  readonly encode: Encoder;
  /** The last row that filled it, or -1. */
  row: number;
}

const CHUNK_LENGTH = 8192;

/** Reads each row once. It throws if any is bad, with a mark that names them all. */
export function encodeRows(
  rows: readonly unknown[],
  columns: readonly Column[],
  mapping: Mapping,
  target: string,
): Encoded {
  const encoder = new RowEncoder(columns, mapping, target);
  const chunks: Buffer[] = [];
  const bad: Refusals = new Map();
  let text = '';
  for (let index = 0; index < rows.length; index++) {
    try {
      text += encoder.line(rows[index], index);
    } catch (error) {
      bad.set(index, error instanceof SinkError ? error : encoder.unreadable(error));
    }
    // Text is made of many small pieces, which cost the collector dearly if they live long.
    if (text.length < CHUNK_LENGTH && index < rows.length - 1) continue;
    chunks.push(Buffer.from(text));
    text = '';
  }
  if (bad.size === 0) return { body: Buffer.concat(chunks), columns: encoder.filled() };

  const strays = [...bad.values()].filter(
    (error) => (error as SinkError).code === 'BUFFER_SINK_COLUMN',
  );
  // A property that every row has points to a missing migration, and one that few have, to those.
  if (strays.length === rows.length) throw strays[0] as SinkError;
  for (const error of strays) {
    withFault(error, { meaning: error.message.slice(0, -1), blames: 'data' });
  }
  throw refusal(rows, bad);
}

export function linesOf({ body }: Encoded): string[] {
  return body.toString().split('\n').slice(0, -1);
}

class RowEncoder {
  private readonly byColumn = new Map<string, Field | null>();
  /** Null for a property that is left out, and false for one that has no column. */
  private readonly byProperty = new Map<string, Field | null | false>();
  /** Rows are mostly alike, so a property is first looked for at its place in the row before. */
  private readonly lastProperties: string[] = [];
  private readonly lastFields: (Field | null | false)[] = [];
  private readonly getters = new Map<object | null, string[]>();

  constructor(
    columns: readonly Column[],
    private readonly mapping: Mapping,
    private readonly target: string,
  ) {
    for (const { name, type, isComputed } of columns) {
      const label = `${JSON.stringify(name)}:`;
      const field = {
        column: name,
        first: `{${label}`,
        later: `,${label}`,
        encode: encoderOf(type),
        row: -1,
      };
      this.byColumn.set(name, isComputed ? null : field);
    }
  }

  line(row: unknown, index: number): string {
    if (!isRow(row)) throw this.invalid('a row must be an object with a property for each column');
    const properties = Object.keys(row);
    const prototype = Object.getPrototypeOf(row) as object | null;
    if (prototype !== Object.prototype) properties.push(...this.gettersOf(prototype));
    let line = '';
    for (let place = 0; place < properties.length; place++) {
      const property = properties[place]!;
      if (this.lastProperties[place] !== property) {
        this.lastProperties[place] = property;
        this.lastFields[place] = this.fieldOf(property);
      }
      const field = this.lastFields[place];
      const value = field === null ? undefined : row[property];
      if (value === undefined) continue;
      if (!field) throw this.stray(property);
      if (field.row === index) throw this.invalid(`two properties fill ${field.column}`);
      field.row = index;
      try {
        line += (line === '' ? field.first : field.later) + field.encode(value);
      } catch (error) {
        throw error instanceof Refused ? this.invalid(`${field.column} ${error.message}`) : error;
      }
    }
    return line === '' ? '{}\n' : `${line}}\n`;
  }

  filled(): string[] {
    return [...this.byColumn.values()].flatMap((field) =>
      field !== null && field.row >= 0 ? [field.column] : [],
    );
  }

  unreadable(cause: unknown): SinkError {
    return this.invalid('a row cannot be read, or refers to itself', { cause });
  }

  private fieldOf(property: string): Field | null | false {
    let field = this.byProperty.get(property);
    if (field === undefined) this.byProperty.set(property, (field = this.find(property)));
    return field;
  }

  private find(property: string): Field | null | false {
    const mapped = this.mapping.columns.get(property);
    if (mapped === null) return null;
    const names = mapped === undefined ? [property, snakeCase(property)] : [mapped];
    const column = names.find((name) => this.byColumn.has(name));
    if (column !== undefined) return this.byColumn.get(column) as Field | null;
    return this.mapping.unknown === 'ignore' && mapped === undefined ? null : false;
  }

  /** Only those that have a column are read, since one may start a query. */
  private gettersOf(prototype: object | null): string[] {
    let names = this.getters.get(prototype);
    if (names === undefined) {
      names = [...new Set(getterNames(prototype))].filter((name) => this.fieldOf(name));
      this.getters.set(prototype, names);
    }
    return names;
  }

  private stray(property: string): SinkError {
    const name = JSON.stringify((this.mapping.columns.get(property) ?? property).slice(0, 64));
    const detail = `there is no column ${name}; add it, or set columns or unknown: 'ignore'`;
    return new SinkError('BUFFER_SINK_COLUMN', this.target, detail);
  }

  private invalid(detail: string, options?: { cause: unknown }): SinkError {
    return new SinkError('BUFFER_SINK_INVALID_ROW', this.target, detail, options);
  }
}

function encoderOf(type: string): Encoder {
  const [, name = '', inner = ''] = /^(\w+)(?:\((.*)\))?$/s.exec(type) ?? [];
  const parts = argumentsOf(inner);
  if (/^(Nullable|LowCardinality|SimpleAggregateFunction)$/.test(name)) {
    return encoderOf(parts.at(-1)!);
  }
  if (name === 'Array') return arrayOf(encoderOf(inner));
  if (name === 'Map') return mapOf(encoderOf(parts[0]!), encoderOf(parts[1]!));
  if (name === 'Tuple') return tupleOf(parts);
  const whole = /^(U?)Int(\d+)$/.exec(name);
  if (whole !== null) return integerOf(whole[1] === '', BigInt(whole[2]!));
  if (/^(B?Float|Decimal)/.test(name)) return fraction;
  const range = TIME_RANGES[name];
  return range === undefined ? anything : timeOf(name, range, Number(parts[0]) || 0);
}

/** Splits a type's arguments at the commas that no bracket or quote holds. */
function argumentsOf(text: string): string[] {
  const parts = [''];
  let depth = 0;
  for (const [token] of text.matchAll(/'(?:[^'\\]|\\.)*'|`(?:[^`\\]|\\.)*`|[^]/g)) {
    if (token === '(') depth++;
    if (token === ')') depth--;
    if (token === ',' && depth === 0) parts.push('');
    else parts[parts.length - 1] += token;
  }
  return parts.map((part) => part.trim());
}

const NEEDS_ESCAPE = /[^ !#-[\]-\ud7ff]/;

/** As `JSON.stringify`, but a bigint, a Map and a Set arrive whole. */
function anything(value: unknown): string {
  if (typeof value === 'string') {
    // A text that was cut inside an emoji becomes what UTF-8 makes of it, as in any other client.
    return NEEDS_ESCAPE.test(value) ? JSON.stringify(Buffer.from(value).toString()) : `"${value}"`;
  }
  if (typeof value === 'bigint' || typeof value === 'boolean') return String(value);
  if (typeof value === 'number') return Number.isFinite(value) ? String(value) : `"${value}"`;
  if (value === null || value === undefined) return 'null';
  if (ArrayBuffer.isView(value)) throw new Refused('cannot take bytes; send hex or base64');
  if (types.isDate(value)) return `"${new Date(msOf(value)).toISOString()}"`;
  const { toJSON } = value as { toJSON?: () => unknown };
  if (typeof toJSON === 'function') return anything(toJSON.call(value));
  if (Array.isArray(value) || types.isSet(value)) return arrayOf(anything)(value);
  if (types.isMap(value) || isRow(value)) return mapOf(anything, anything)(value);
  throw new Refused('has a value that JSON cannot hold');
}

function arrayOf(element: Encoder): Encoder {
  return (value) => {
    const isList = Array.isArray(value) || types.isSet(value) || types.isTypedArray(value);
    return isList ? `[${Array.from(value as unknown[], element).join()}]` : anything(value);
  };
}

function mapOf(keyOf: Encoder, element: Encoder): Encoder {
  return (value) => {
    if (!types.isMap(value) && !isRow(value)) return anything(value);
    const entries = types.isMap(value) ? [...value] : Object.entries(value);
    const members = entries
      .filter(([, each]) => each !== undefined)
      .map(([key, each]) => {
        const text = keyOf(key);
        return `${text.startsWith('"') ? text : JSON.stringify(text)}:${element(each)}`;
      });
    return `{${members.join()}}`;
  };
}

function tupleOf(parts: readonly string[]): Encoder {
  const members = parts.map((part) => /^(?:`?(\w+)`? )?(.*)$/s.exec(part)!);
  const encoders = members.map(([, , type]) => encoderOf(type!));
  const at = (index: number, value: unknown): string => (encoders[index] ?? anything)(value);
  return (value) => {
    if (Array.isArray(value)) return `[${Array.from(value, (each, i) => at(i, each)).join()}]`;
    if (!isRow(value)) return anything(value);
    const fields = Object.entries(value).map(([key, each]) => {
      const index = members.findIndex(([, name]) => name === key);
      if (index < 0) throw new Refused('has a property that its tuple lacks');
      return `${anything(key)}:${at(index, each)}`;
    });
    return `{${fields.join()}}`;
  };
}

/** The digits of a Decimal, a Long and their like; any other value as it is. */
function digitsOf(value: unknown): unknown {
  const hasOwnText = typeof value === 'object' && value?.toString !== Object.prototype.toString;
  const text = hasOwnText && !Array.isArray(value) ? (value as bigint | null)?.toString?.() : '';
  return text !== undefined && /^-?\d[\d.]*(e[+-]?\d+)?$/i.test(text) ? text : value;
}

function integerOf(isSigned: boolean, bits: bigint): Encoder {
  const max = (1n << (isSigned ? bits - 1n : bits)) - 1n;
  const min = isSigned ? -max - 1n : 0n;
  const safeMin = Math.max(Number(min), Number.MIN_SAFE_INTEGER);
  const safeMax = Math.min(Number(max), Number.MAX_SAFE_INTEGER);
  return (given) => {
    if (Number.isInteger(given) && (given as number) >= safeMin && (given as number) <= safeMax) {
      return String(given);
    }
    if (given === null || given === undefined || typeof given === 'boolean') return anything(given);
    const value = digitsOf(given);
    const isWhole =
      typeof value === 'bigint' ||
      Number.isInteger(value) ||
      (typeof value === 'string' && /^[+-]?\d+$/.test(value));
    const whole = isWhole ? BigInt(value as string) : undefined;
    if (whole !== undefined && whole >= min && whole <= max) return String(whole);
    throw new Refused(`must be a whole number from ${min} to ${max}`);
  };
}

function fraction(value: unknown): string {
  return anything(digitsOf(value));
}

/** The first instant that each type holds, and the one after its last. */
const TIME_RANGES: Record<string, readonly [number, number] | undefined> = {
  Date: [0, Date.UTC(2149, 5, 7)],
  Date32: [Date.UTC(1900, 0), Date.UTC(2300, 0)],
  DateTime: [0, 2 ** 32 * 1000],
  DateTime64: [Date.UTC(1900, 0), Date.UTC(2300, 0)],
};
const DAY_MS = 86_400_000;

function timeOf(type: string, [min, end]: readonly [number, number], digits: number): Encoder {
  const isDay = !type.startsWith('DateTime');
  // A whole number counts the type's own ticks, as in ClickHouse.
  const tickMs = isDay ? DAY_MS : 1000 / 10 ** digits;
  const max = Math.min(end, 2 ** 63 * tickMs);
  const check = (ms: number): number => {
    if (ms < min || ms >= max) throw new Refused(`has a time that a ${type} cannot hold`);
    return ms;
  };
  return (value) => {
    if (types.isDate(value)) {
      const ms = check(msOf(value));
      if (type === 'DateTime') return String(Math.floor(ms / 1000));
      return `"${value.toISOString().slice(0, isDay ? 10 : undefined)}"`;
    }
    if (typeof value === 'number' || typeof value === 'bigint') {
      check(Number(value) * (Number.isInteger(Number(value)) ? tickMs : 1000));
    } else if (typeof value === 'string' && /^\d{4}-\d\d-\d\d/.test(value)) {
      check(Date.parse(value.slice(0, 10)));
      if (isDay && /^.{10}T[\d:.]+Z$/.test(value)) return `"${value.slice(0, 10)}"`;
    }
    return anything(value);
  };
}

function msOf(date: Date): number {
  const ms = date.getTime();
  if (Number.isNaN(ms)) throw new Refused('has an invalid Date');
  return ms;
}
