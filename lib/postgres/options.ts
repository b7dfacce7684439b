import { type Check, checkOptions, required } from '../flow/options/check-options.js';
import { flag, integer, type Numeric, oneOf, satisfying, text } from '../flow/options/checks.js';
import { columns, key, name } from '../sink/names.js';
import { isClient, type PostgresClient } from './client.js';
import { qualifiedName, quoteName } from './sql.js';

/** The options of `postgresTable`. */
export interface PostgresTableOptions {
  readonly client: PostgresClient;
  /**
   * Spelled as in the catalogue, without quotes. A name alone is looked up on the search path,
   * and then in the `schema` of a TypeORM `DataSource`.
   */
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
  /**
   * The zone in which a `Date` is written to a column that keeps none. Default `'local'`, the
   * process's, with one warning if that is not UTC.
   */
  readonly timestamps?: 'utc' | 'local';
  /** What a property that has no column does to its write. Default `'fail'`. */
  readonly unknown?: 'fail' | 'ignore';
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
  /**
   * Resolves with those of the rows that this call stored. For a batch that was stored before, that
   * is none, so make the write that depends on them in the same transaction. Default false.
   */
  readonly returning?: boolean;
}

/** The options of `add`. */
export interface AddOptions extends PostgresWriteOptions {
  /** The columns of a unique index, or the properties that fill them. */
  readonly key: string | readonly string[];
  /** The predicate of that index, if it is partial. It is SQL, so never build it from data. */
  readonly where?: string;
}

/** The options of `upsert`. */
export interface UpsertOptions extends AddOptions {
  /** A time or version. A row replaces another only if this column or property is greater. */
  readonly newer?: string;
  /** The columns or properties that a new row gets, and that no later one changes. */
  readonly insertOnly?: string | readonly string[];
}

export interface TableSettings {
  readonly client: PostgresClient;
  /** Quoted. */
  readonly name: string;
  /** Unquoted, if it was given with no schema. */
  readonly bareName: string | undefined;
  readonly columns: ReadonlyMap<string, string | null>;
  readonly once: boolean;
  readonly keepIdsMs: number;
  readonly timestamps: 'utc' | 'local' | undefined;
  readonly ignoresUnknown: boolean;
}

/** What a write does with a row whose key is stored already. */
export type Action =
  | { readonly kind: 'insert'; readonly ignoreConflicts: boolean; readonly returning: boolean }
  | KeyedAction;

interface KeyedAction {
  readonly kind: 'upsert' | 'add';
  readonly key: readonly string[];
  readonly where?: string;
  readonly newer?: string;
  readonly insertOnly?: readonly string[];
}

const OWNER = 'postgresTable';
const THIRTY_DAYS_MS = 30 * 24 * 3_600_000;

const client = satisfying<PostgresClient>(
  'must have query(sql, values), or be such a function',
  isClient,
);

const table: Check<Pick<TableSettings, 'name' | 'bareName'>> = (value, owner, option) => {
  const parts =
    typeof value === 'object'
      ? checkOptions(owner, value, { schema: name, name }, option)
      : { name: name(value, owner, option) };
  const last = required(owner, `${option}.name`, parts.name);
  return parts.schema === undefined
    ? { name: quoteName(last), bareName: last }
    : { name: qualifiedName({ schema: parts.schema, name: last }), bareName: undefined };
};

const insertOnly: Check<string[]> = (value, owner, option) =>
  Array.isArray(value) && value.length === 0 ? [] : key(value, owner, option);

const WRITE = { client, step: name, once: flag };
const CHECKS = {
  insert: { ...WRITE, ignoreConflicts: flag, returning: flag },
  upsert: { ...WRITE, key, where: text, newer: name, insertOnly },
  add: { ...WRITE, key, where: text },
};

export function readTableOptions(options: unknown): TableSettings {
  const checks = {
    client,
    table,
    columns,
    once: flag,
    keepIdsMs: integer({ infinite: true }),
    timestamps: oneOf('utc', 'local'),
    unknown: oneOf('fail', 'ignore'),
  };
  const given = checkOptions(OWNER, options, checks);
  return {
    client: required(OWNER, 'client', given.client),
    ...required(OWNER, 'table', given.table),
    columns: given.columns ?? new Map(),
    once: given.once ?? true,
    keepIdsMs: given.keepIdsMs ?? THIRTY_DAYS_MS,
    timestamps: given.timestamps,
    ignoresUnknown: given.unknown === 'ignore',
  };
}

export function readWriteOptions(
  owner: string,
  kind: Action['kind'],
  options: unknown,
): PostgresWriteOptions & { readonly action: Action } {
  if (kind === 'insert') {
    const {
      ignoreConflicts = false,
      returning = false,
      ...rest
    } = checkOptions(owner, options, CHECKS.insert);
    return { ...rest, action: { kind, ignoreConflicts, returning } };
  }
  const { key, where, newer, insertOnly, ...rest } = checkOptions(
    owner,
    options,
    CHECKS[kind] as typeof CHECKS.upsert,
  );
  return { ...rest, action: { kind, key: required(owner, 'key', key), where, newer, insertOnly } };
}
