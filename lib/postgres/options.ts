import { BufferOptionsError } from '../flow/errors/buffer-options.error.js';
import { type Check, checkOptions, required } from '../flow/options/check-options.js';
import { flag, hasMethods, integer, type Numeric, satisfying } from '../flow/options/checks.js';
import type { PostgresClient } from './client.js';
import { quoteName } from './sql.js';

/** The options of `postgresTable`. */
export interface PostgresTableOptions {
  readonly client: PostgresClient;
  /** Spelled as in the catalogue, without quotes. A name alone is looked up on the search path. */
  readonly table: string | { readonly schema: string; readonly name: string };
  /**
   * The column of each property that has none of its own name or snake-case name. `null` leaves
   * the property out.
   */
  readonly columns?: Readonly<Record<string, string | null>>;
  /** Whether each write records its batch's id, and does nothing if it is there. Default true. */
  readonly once?: boolean;
  /** How long an id is kept, or `Infinity`. Default 30 days. */
  readonly keepIdsMs?: Numeric;
}

/** What every write takes. */
export interface PostgresWriteOptions {
  /** A transaction's client, in place of the table's own. */
  readonly client?: PostgresClient;
  /** Tells this write from others to the same table in one call. Use the same name at each retry. */
  readonly step?: string;
  /** Overrides the table's `once`. */
  readonly once?: boolean;
}

/** The options of `insert`. */
export interface InsertOptions extends PostgresWriteOptions {
  /** Skips a row that a unique index or an exclusion constraint refuses. Default false. */
  readonly ignoreConflicts?: boolean;
}

/** The options of `add`. */
export interface AddOptions extends PostgresWriteOptions {
  /** The columns of a unique index, or the properties that fill them. */
  readonly key: string | readonly string[];
}

/** The options of `upsert`. */
export interface UpsertOptions extends AddOptions {
  /** A time or version. A row replaces another only if this column or property is greater. */
  readonly newer?: string;
}

export interface TableSettings {
  readonly client: PostgresClient;
  /** Quoted. */
  readonly name: string;
  readonly columns: ReadonlyMap<string, string | null>;
  readonly once: boolean;
  readonly keepIdsMs: number;
}

/** What a write does with a row whose key is stored already. */
export type Action =
  | { readonly kind: 'insert'; readonly ignoreConflicts: boolean }
  | { readonly kind: 'upsert' | 'add'; readonly key: readonly string[]; readonly newer?: string };

const OWNER = 'postgresTable';
const THIRTY_DAYS_MS = 30 * 24 * 3_600_000;

const isName = (value: unknown): value is string =>
  typeof value === 'string' && value !== '' && !value.includes('\0');
const name = satisfying<string>('must be a name', isName);

const client = satisfying<PostgresClient>(
  'must have query(sql, values), or be such a function',
  (value) => typeof value === 'function' || hasMethods(value, 'query'),
);

const table: Check<string> = (value, owner, option) => {
  if (typeof value !== 'object') return quoteName(name(value, owner, option));
  const parts = checkOptions(owner, value, { schema: name, name }, option);
  const last = quoteName(required(owner, `${option}.name`, parts.name));
  return parts.schema === undefined ? last : `${quoteName(parts.schema)}.${last}`;
};

const columns: Check<Map<string, string | null>> = (value, owner, option) => {
  if (Object.prototype.toString.call(value) !== '[object Object]') {
    throw new BufferOptionsError(owner, option, 'must be an object of column names', value);
  }
  const entries = Object.entries(value as object).filter(([, column]) => column !== undefined);
  return new Map(
    entries.map(([property, column]) => [
      property,
      column === null ? null : name(column, owner, `${option}.${property}`),
    ]),
  );
};

const key: Check<string[]> = (value, owner, option) => {
  const names: unknown[] = Array.isArray(value) ? value : [value];
  if (names.length > 0 && names.every(isName)) return [...names];
  throw new BufferOptionsError(owner, option, 'must name one or more columns', value);
};

const WRITE = { client, step: name, once: flag };
const CHECKS = {
  insert: { ...WRITE, ignoreConflicts: flag },
  upsert: { ...WRITE, key, newer: name },
  add: { ...WRITE, key },
};

export function readTableOptions(options: unknown): TableSettings {
  const checks = { client, table, columns, once: flag, keepIdsMs: integer({ infinite: true }) };
  const given = checkOptions(OWNER, options, checks);
  return {
    client: required(OWNER, 'client', given.client),
    name: required(OWNER, 'table', given.table),
    columns: given.columns ?? new Map(),
    once: given.once ?? true,
    keepIdsMs: given.keepIdsMs ?? THIRTY_DAYS_MS,
  };
}

export function readWriteOptions(
  owner: string,
  kind: Action['kind'],
  options: unknown,
): PostgresWriteOptions & { readonly action: Action } {
  if (kind === 'insert') {
    const { ignoreConflicts = false, ...rest } = checkOptions(owner, options, CHECKS.insert);
    return { ...rest, action: { kind, ignoreConflicts } };
  }
  const { key, newer, ...rest } = checkOptions(
    owner,
    options,
    CHECKS[kind] as typeof CHECKS.upsert,
  );
  return { ...rest, action: { kind, key: required(owner, 'key', key), newer } };
}
