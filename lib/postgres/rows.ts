import { getterNames, isRow } from '../sink/names.js';
import { PostgresTableError } from './errors.js';

/** A batch by property. Each property has a place for every row. */
export interface Properties {
  readonly size: number;
  /** Each has a value in at least one row. */
  readonly own: ReadonlyMap<string, readonly unknown[]>;
  /** Those of the rows' classes. They are read only on demand, since one may start a query. */
  readonly getters: ReadonlyMap<string, () => unknown[]>;
}

/** Reads each row's own properties once, so that a later change to a row does not matter. */
export function readRows(rows: readonly unknown[], table: string): Properties {
  const properties = new Map<string, unknown[]>();
  const prototypes = new Set<object | null>();
  for (let index = 0; index < rows.length; index++) {
    const row = rows[index] as Record<string, unknown>;
    const names = typeof row === 'object' && row !== null ? Object.keys(row) : [];
    // A promise or a Map has no properties, and would be stored as a row of defaults.
    if (Array.isArray(row) || (names.length === 0 && !isRow(row))) {
      const detail = 'a row must be an object with a property for each column';
      throw new PostgresTableError('BUFFER_POSTGRES_INVALID_ROW', table, detail);
    }
    const prototype = Object.getPrototypeOf(row) as object | null;
    if (prototype !== Object.prototype) prototypes.add(prototype);
    for (const name of names) {
      const value = row[name];
      if (value === undefined) continue;
      let values = properties.get(name);
      if (values === undefined) properties.set(name, (values = new Array<unknown>(rows.length)));
      values[index] = value;
    }
  }
  const getters = new Map<string, () => unknown[]>();
  for (const name of [...prototypes].flatMap(getterNames)) {
    getters.set(name, () => rows.map((row) => (row as Record<string, unknown>)[name]));
  }
  return { size: rows.length, own: properties, getters };
}
