import { arrayLiteral } from './array-literal.js';
import type { Column, TableShape } from './catalogue.js';
import type { Action, TableSettings } from './options.js';
import { PostgresTableError, type PostgresTableErrorCode } from './postgres-table.error.js';
import type { Properties } from './rows.js';
import { quoteName } from './sql.js';

/** One column's part of a batch. */
export interface Field {
  readonly column: Column;
  /** Its name inside the statement. */
  readonly alias: string;
  /** The values, as an array's text. */
  readonly values: string;
  /** Which rows have a value, as an array's text. Absent when all do. */
  readonly given?: string;
  readonly hasNulls: boolean;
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
    private readonly settings: Pick<TableSettings, 'name' | 'columns'>,
    private readonly shape: TableShape,
  ) {
    this.columns = new Map(shape.columns.map((column) => [column.name, column]));
  }

  plan(action: Action, properties: Properties): Plan {
    const { size } = properties;
    const filled = this.fill(properties);
    const keyed = action.kind === 'insert' ? undefined : action;
    const keys = [...new Set(keyed?.key.map((name) => this.keyColumn(name)))];
    for (const key of keys) if (!filled.has(key)) filled.set(key, new Array<unknown>(size));
    const fields = [...filled].map(([column, values], n) => {
      // A NULL adds nothing, but NOT NULL would refuse it before the conflict is found.
      const skipsNulls = action.kind === 'add' && column.isRequired && !keys.includes(column);
      return this.field(column, skipsNulls ? values.map((v) => v ?? undefined) : values, `c${n}`);
    });
    if (this.shape.isView) this.checkDefaultsKnown(fields);
    const fieldOf = (column: Column): Field | undefined => fields.find((f) => f.column === column);

    let newer: Field | undefined;
    if (keyed?.newer !== undefined) {
      newer = fieldOf(this.column(keyed.newer, 'newer'));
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
      const column = this.column(property, 'the property');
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

  private column(name: string, role: string): Column {
    const column = this.find(name);
    if (column !== undefined) return column;
    const mapped = this.settings.columns.get(name);
    const advice = mapped ? ` ${show(mapped)}` : '; add one, or map the name in columns';
    return this.refuse('BUFFER_POSTGRES_COLUMN', `${role} ${show(name)} has no column${advice}`);
  }

  private keyColumn(name: string): Column {
    const column = this.column(name, 'the key');
    if (!column.isGenerated) return column;
    const detail = `the key ${show(name)} is generated, so rows cannot be combined by it`;
    return this.refuse('BUFFER_POSTGRES_COLUMN', detail);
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

  private field(column: Column, values: readonly unknown[], alias: string): Field {
    const given = values.includes(undefined)
      ? `{${Array.from(values, (value) => (value === undefined ? 'f' : 't')).join(',')}}`
      : undefined;
    const hasNulls = given !== undefined || values.includes(null);
    const literal = this.guarded(column, () => arrayLiteral(values, column));
    return { column, alias, values: literal, given, hasNulls };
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

  private refuse(code: PostgresTableErrorCode, detail: string, options?: ErrorOptions): never {
    throw new PostgresTableError(code, this.settings.name, detail, options);
  }
}

/** A property's name comes with the row, and goes into a log's line. */
function show(name: string): string {
  return quoteName(name.slice(0, MAX_NAME_LENGTH).replace(/\p{Cc}/gu, '?'));
}

function snakeCase(name: string): string {
  const wordStart = /(?<=[\p{Ll}\d])(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}\p{Ll})/gu;
  return name.replace(wordStart, '_').toLowerCase();
}
