// What the table knows of a failed write, beyond its error's code.
import { errorChain, textOf } from '../core/model/errors/error-chain.js';
import { markBadRows } from '../core/model/sink-notes.js';
import type { TableShape } from './catalogue.js';
import { explain, PostgresTableError, sqlStateOf } from './errors.js';
import { type Plan, show } from './plan.js';

const NOT_NULL = '23502';

/**
 * Marks, on an error of the table's own, the rows that `check` refuses alone. If that is half of
 * them or more, a migration may be on its way, and the engine is left to find out.
 */
export function nameBadRows(
  error: unknown,
  rows: readonly unknown[],
  check: (row: unknown) => unknown,
): void {
  if (!(error instanceof PostgresTableError)) return;
  const errors = new Map<unknown, unknown>();
  let count = 0;
  for (const row of rows) {
    try {
      check(row);
    } catch (own) {
      if (++count * 2 >= rows.length) return;
      errors.set(row, own);
    }
  }
  if (count > 0) markBadRows(error, errors);
}

/** Names the required column that no row fills. It may be new, so the rows are not known to be bad. */
export function nameMissingColumn(error: unknown, shape: TableShape, { fields }: Plan): void {
  if (sqlStateOf(error) !== NOT_NULL) return;
  const messages = errorChain(error).map(
    (link) => textOf(link, 'originalMessage') || textOf(link, 'message'),
  );
  // The column is the first name in quotes. A domain's refusal names none.
  const named = /"(.*?)"/.exec(messages.at(-1)?.split(' - ').at(-1) ?? '')?.[1];
  const missing = shape.columns.find(
    (column) =>
      column.isRequired &&
      column.fallback === null &&
      column.name === (named ?? column.name) &&
      !fields.some((field) => field.column === column),
  );
  if (missing === undefined) return;
  const meaning = `no row fills the column ${show(missing.name)}, which is required and has no default`;
  explain(error, { meaning, evidence: 'unknown' });
}
