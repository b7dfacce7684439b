import { snakeCase } from '../sink/names.js';
import { arrayLiteral } from './array-literal.js';
import type { Column, TableShape } from './catalogue.js';
import type { Action, TableSettings } from './options.js';
import { explain, PostgresTableError, type PostgresTableErrorCode } from './errors.js';
import type { Properties } from './rows.js';
import { quoteName } from './sql.js';

/** One column's part of a batch. */
export interface Field {
  readonly column: Column;
  /** Its name inside the statement. */
  readonly alias: string;
  readonly items: readonly unknown[];
  /** The values, as an array's text. */
  readonly values: string;
  /** Which rows have a value, as an array's text. Absent when all do. */
  readonly given?: string;
  readonly hasNulls: boolean;
  /** Whether a stored row keeps its own value. */
  readonly isInsertOnly: boolean;
}

/** A write, matched with the table's columns. */
export interface Plan {
  readonly action: Action;
  readonly size: number;
  readonly fields: readonly Field[];
  readonly keys: readonly Field[];
  readonly newer?: Field;
}

/** The SQL of `value` where a row gave one. `DEFAULT` cannot stand in a SELECT, so it is spelled out. */
export function orDefault(
  { column, alias, given }: Field,
  value: string,
  fallback = column.fallback,
): string {
  if (given === undefined || fallback === null) return value;
  return `CASE WHEN ${alias}_given THEN ${value} ELSE (${fallback})::${column.type} END`;
}

const MAX_NAME_LENGTH = 100;
/** Numbers and intervals. */
const ADDABLE = ['N', 'T'];

/** Matches properties with the columns of one shape of the table, and refuses what does not fit. */
export class Planner {
  private readonly columns: ReadonlyMap<string, Column>;

  constructor(
    private readonly settings: TableSettings,
    private readonly shape: TableShape,
  ) {
    this.columns = new Map(shape.columns.map((column) => [column.name, column]));
  }

  plan(action: Action, properties: Properties): Plan {
    const { size } = properties;
    const filled = this.fill(properties);
    const keyed = action.kind === 'insert' ? undefined : action;
    const keys = [...new Set(keyed?.key.map((name) => this.keyColumn(name)))];
    const insertOnly =
      keyed?.insertOnly?.map((name) => this.optionColumn(name, 'insertOnly')) ?? [];
    const newerColumn =
      keyed?.newer === undefined ? undefined : this.newerColumn(keyed.newer, insertOnly);
    for (const key of keys) if (!filled.has(key)) filled.set(key, new Array<unknown>(size));
    for (const column of filled.keys()) {
      // Rows that were read from the table have these, and the table lets no write set them.
      const isOwnId = keyed !== undefined && column.isAlwaysIdentity && !keys.includes(column);
      if (column.isGenerated || isOwnId) filled.delete(column);
    }
    const fields = [...filled].map(([column, values], n) => {
      // A NULL adds nothing, but NOT NULL would refuse it before the conflict is found.
      const skipsNulls = action.kind === 'add' && column.isRequired && !keys.includes(column);
      const items = skipsNulls ? values.map((value) => value ?? undefined) : values;
      return this.field(column, items, `c${n}`, insertOnly.includes(column));
    });
    if (this.shape.isView) this.checkDefaultsKnown(fields);
    const fieldOf = (column: Column): Field | undefined => fields.find((f) => f.column === column);

    let newer: Field | undefined;
    if (keyed?.newer !== undefined) {
      newer = newerColumn && fieldOf(newerColumn);
      if (newer === undefined || newer.given !== undefined) {
        this.refuse('BUFFER_POSTGRES_INVALID_ROW', `a row has no ${show(keyed.newer)} for newer`);
      }
    }
    if (action.kind === 'add')
      this.checkAddable([...filled.keys()].filter((c) => !keys.includes(c)));
    return { action, size, fields, keys: keys.map((key) => fieldOf(key)!), newer };
  }

  private fill({ own, getters }: Properties): Map<Column, readonly unknown[]> {
    const filled = new Map<Column, readonly unknown[]>();
    for (const [property, values] of own) {
      if (this.settings.columns.get(property) === null) continue;
      if (this.settings.ignoresUnknown && this.isUnknown(property)) continue;
      const column =
        this.find(property) ??
        this.refuse('BUFFER_POSTGRES_COLUMN', this.lacks(property, 'the property'));
      const earlier = filled.get(column);
      filled.set(column, earlier === undefined ? values : this.join(column, earlier, values));
    }
    for (const [property, read] of getters) {
      const column = this.find(property);
      if (column === undefined || column.isGenerated) continue;
      if (this.settings.columns.get(property) === null) continue;
      const earlier = filled.get(column);
      const values = this.guarded(column, read).map((value, row) =>
        earlier?.[row] === undefined ? value : earlier[row],
      );
      if (values.some((value) => value !== undefined)) filled.set(column, values);
    }
    return filled;
  }

  /** Rows may spell a column in different ways, as long as none spells it twice. */
  private join(column: Column, first: readonly unknown[], second: readonly unknown[]): unknown[] {
    return Array.from(first, (value, row) => {
      if (value === undefined) return second[row];
      if (second[row] === undefined) return value;
      const detail = `two properties of a row fill the column ${show(column.name)}`;
      return this.refuse('BUFFER_POSTGRES_INVALID_ROW', detail);
    });
  }

  private find(name: string): Column | undefined {
    const mapped = this.settings.columns.get(name);
    return mapped
      ? this.columns.get(mapped)
      : (this.columns.get(name) ?? this.columns.get(snakeCase(name)));
  }

  /** A property that `columns` maps is meant to be stored. */
  private isUnknown(property: string): boolean {
    return !this.settings.columns.has(property) && this.find(property) === undefined;
  }

  private keyColumn(name: string): Column {
    const column = this.optionColumn(name, 'the key');
    if (!column.isGenerated) return column;
    return this.refuseOption(
      `the key ${show(name)} is generated, so rows cannot be combined by it`,
    );
  }

  private newerColumn(name: string, insertOnly: readonly Column[]): Column {
    const column = this.optionColumn(name, 'newer');
    if (!column.isGenerated && !column.isAlwaysIdentity && !insertOnly.includes(column))
      return column;
    return this.refuseOption(
      `newer ${show(name)} is generated or in insertOnly, so no row can raise it`,
    );
  }

  private optionColumn(name: string, role: string): Column {
    return this.find(name) ?? this.refuseOption(this.lacks(name, role));
  }

  private lacks(name: string, role: string): string {
    const mapped = this.settings.columns.get(name);
    const advice = mapped ? ` ${show(mapped)}` : '; add one, or map the name in columns';
    return `${role} ${show(name)} has no column${advice}`;
  }

  private checkAddable(columns: Column[]): void {
    const column = columns.find(({ category }) => !ADDABLE.includes(category));
    if (column === undefined) return;
    const detail = `add cannot sum ${show(column.name)}, a ${column.exactType}; put it in key or leave it out`;
    this.refuse('BUFFER_POSTGRES_COLUMN', detail);
  }

  /** The catalogue does not say which column, and so which default, is beneath a view's. */
  private checkDefaultsKnown(fields: Field[]): void {
    const field = fields.find(({ given, column }) => given !== undefined && !column.fallback);
    if (field === undefined) return;
    const detail = `only some rows have ${show(field.column.name)}, and the view has no default for it; set one, or give null`;
    this.refuse('BUFFER_POSTGRES_COLUMN', detail);
  }

  private field(
    column: Column,
    values: readonly unknown[],
    alias: string,
    isInsertOnly: boolean,
  ): Field {
    const given = values.includes(undefined)
      ? `{${Array.from(values, (value) => (value === undefined ? 'f' : 't')).join(',')}}`
      : undefined;
    const hasNulls = given !== undefined || values.includes(null);
    const target = { ...column, isUtc: this.settings.timestamps === 'utc' };
    const literal = this.guarded(column, () => arrayLiteral(values, target));
    return { column, alias, items: values, values: literal, given, hasNulls, isInsertOnly };
  }

  /** Blames the row if its value for the column cannot be read or written out. */
  private guarded<Result>(column: Column, work: () => Result): Result {
    try {
      return work();
    } catch (cause) {
      const detail = `a value for ${show(column.name)} cannot be sent as ${column.exactType}`;
      return this.refuse('BUFFER_POSTGRES_INVALID_ROW', detail, { cause });
    }
  }

  /** No row can be the cause. */
  private refuseOption(detail: string): never {
    const error = new PostgresTableError('BUFFER_POSTGRES_COLUMN', this.settings.name, detail);
    throw explain(error, { evidence: 'outage' });
  }

  private refuse(code: PostgresTableErrorCode, detail: string, options?: ErrorOptions): never {
    throw new PostgresTableError(code, this.settings.name, detail, options);
  }
}

/** A property's name comes with the row, and goes into a log's line. */
export function show(name: string): string {
  return quoteName(name.slice(0, MAX_NAME_LENGTH).replace(/\p{Cc}/gu, '?'));
}
