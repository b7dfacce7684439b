import { PostgresTableError } from './postgres-table.error.js';

/** A batch by property. Each has a place for every row, and a value in at least one. */
export type Properties = ReadonlyMap<string, readonly unknown[]>;

/** Reads each row's own properties once, so that a later change to a row does not matter. */
export function readRows(rows: readonly unknown[], table: string): Properties {
  const properties = new Map<string, unknown[]>();
  for (let index = 0; index < rows.length; index++) {
    const row = rows[index] as Record<string, unknown>;
    const names = typeof row === 'object' && row !== null ? Object.keys(row) : [];
    // A promise or a Map has no properties, and would be stored as a row of defaults.
    if (Array.isArray(row) || (names.length === 0 && !isPlain(row))) {
      const detail = 'a row must be an object with a property for each column';
      throw new PostgresTableError('BUFFER_POSTGRES_INVALID_ROW', table, detail);
    }
    for (const name of names) {
      const value = row[name];
      if (value === undefined) continue;
      let values = properties.get(name);
      if (values === undefined) properties.set(name, (values = new Array<unknown>(rows.length)));
      values[index] = value;
    }
  }
  return properties;
}

function isPlain(row: unknown): boolean {
  return Object.prototype.toString.call(row) === '[object Object]';
}
