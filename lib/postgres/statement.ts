import { type BatchMark, recordIdSql } from './batch-ids.js';
import { type TableShape, versionOf } from './catalogue.js';
import type { Statement } from './client.js';
import { keyedSql } from './keyed-sql.js';
import { orDefault, type Plan } from './plan.js';
import { Parameters, qualifiedName, quoteName } from './sql.js';

/**
 * The one statement of a write. It answers 'false', and stores nothing, if the table that the user
 * named is no longer as `shape` has it.
 */
export function writeStatement(
  name: string,
  shape: TableShape,
  plan: Plan,
  mark: BatchMark | undefined,
): Statement {
  const parameters = new Parameters();
  const version = versionOf(`${parameters.add(name)}::regclass`);
  const parts = [`unchanged AS (SELECT WHERE ${version} = ${parameters.add(shape.version)})`];
  if (mark !== undefined) {
    parts.push(`first_time AS (${recordIdSql(shape, mark, parameters, 'unchanged')})`);
  }
  const gate = mark === undefined ? 'unchanged' : 'first_time';
  parts.push(`sent AS (${sentSql(plan, parameters, gate)})`);
  parts.push(plan.action.kind === 'insert' ? insertSql(shape, plan) : keyedSql(shape, plan));
  const sql = `WITH ${parts.join(',\n')}\nSELECT EXISTS (SELECT FROM unchanged)::text AS answer`;
  return { sql, values: parameters.values };
}

/** The rows in the columns' types, with their `place`. A key left out has its default already. */
function sentSql(
  { action, fields, keys, size }: Plan,
  parameters: Parameters,
  gate: string,
): string {
  const arrays: string[] = [];
  const typed: string[] = [];
  for (const field of fields) {
    const { column, alias, values, given } = field;
    const type = column.isScalar ? column.type : 'text';
    arrays.push(`unnest(${parameters.add(values, `${type}[]`)}) AS ${alias}`);
    const value = `${alias}::${column.type}`;
    const takesDefault = action.kind === 'insert' || keys.includes(field);
    typed.push(`${takesDefault ? orDefault(field, value) : value} AS ${alias}`);
    if (given === undefined) continue;
    arrays.push(`unnest(${parameters.add(given, 'bool[]')}) AS ${alias}_given`);
    typed.push(`${alias}_given`);
  }
  if (action.kind !== 'insert' || fields.length === 0) {
    arrays.push(`generate_series(1, ${size}) AS place`);
    typed.push('place');
  }
  // In the select list, `unnest` streams; in FROM, it first copies each array to a table.
  return `SELECT ${typed.join(', ')}
    FROM (SELECT ${arrays.join(', ')} WHERE EXISTS (SELECT FROM ${gate})) AS arrays`;
}

function insertSql(shape: TableShape, { action, fields }: Plan): string {
  const names = fields.map(({ column }) => quoteName(column.name)).join(', ');
  return `written AS (INSERT INTO ${qualifiedName(shape)} ${names && `(${names})`}
    SELECT ${fields.map(({ alias }) => alias).join(', ')} FROM sent
    ${action.kind === 'insert' && action.ignoreConflicts ? 'ON CONFLICT DO NOTHING' : ''})`;
}
