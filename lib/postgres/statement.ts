import { type BatchMark, fenceStatement, isPart, isUnfencedSql, recordIdSql } from './batch-ids.js';
import { newTag, type Tagged } from './caller.js';
import {
  ID_TABLE,
  oidOf,
  type TableName,
  type TableShape,
  versionOf,
  watchesInserts,
  watchesUpdates,
} from './catalogue.js';
import { keyedSql, reusesId } from './keyed-sql.js';
import { orDefault, type Plan } from './plan.js';
import { Parameters, qualifiedName, quoteName } from './sql.js';

/** The table is no longer as the shape has it. Nothing was stored. */
export const OUTDATED = 'outdated';
/** Another write of the batch committed meanwhile. Nothing was stored. */
export const AGAIN = 'again';

/** A setting that lasts for the transaction, since RETURNING sees only the table's own columns. */
const PLACE = `'partitioned_buffer.place'`;

interface Write {
  readonly table: TableName;
  readonly plan: Plan;
  readonly mark: BatchMark | undefined;
  /** For `ignoreConflicts`: whether every other such write to the table waits for this one. */
  readonly isAlone: boolean;
}

/**
 * The one statement of a write. It answers `OUTDATED` or `AGAIN`, or else, for `returning`, with
 * the places of the rows that it stored, from 1 and between commas.
 */
export function writeStatement(shape: TableShape, { table, plan, mark, isAlone }: Write): Tagged {
  const { action } = plan;
  const parameters = new Parameters();
  const tag = newTag();
  const holds = [`${versionOf(oidOf(table, parameters))} = ${parameters.add(shape.version)}`];
  if (action.kind !== 'insert') {
    const oid = `${shape.oid}::oid`;
    const isReusing = shape.columns.some((column) => reusesId(shape, plan, column));
    if (isReusing) holds.push(`NOT ${watchesInserts(oid)}`);
    if (shape.maySkipUnchanged) holds.push(`NOT ${watchesUpdates(oid)}`);
  }
  // Only an upsert does harm by landing late.
  const isFenced = action.kind === 'upsert' && mark !== undefined && shape.ids?.mayRead === true;
  if (isFenced) holds.push(isUnfencedSql(shape, tag, parameters));

  const lock = action.kind === 'insert' && action.ignoreConflicts ? lockSql(shape, isAlone) : '';
  const parts = [`unchanged AS MATERIALIZED (SELECT ${lock} WHERE ${holds.join(' AND ')})`];
  if (mark !== undefined) parts.push(recordIdSql(shape, mark, parameters, 'unchanged'));
  parts.push(`sent AS (${sentSql(plan, parameters, mark ? 'first_time' : 'unchanged')})`);
  parts.push(action.kind === 'insert' ? insertSql(shape, plan) : keyedSql(shape, plan));

  const sql = `WITH ${parts.join(',\n')}
    SELECT CASE WHEN NOT EXISTS (SELECT FROM unchanged) THEN '${OUTDATED}'
      ${isPart(shape, mark) ? `WHEN EXISTS (SELECT FROM unseen) THEN '${AGAIN}'` : ''}
      ELSE ${isReturning(plan) ? `(SELECT coalesce(string_agg(place, ','), '') FROM written)` : "''"}
    END AS answer`;
  const fence = isFenced ? fenceStatement(shape, tag) : undefined;
  return { sql, values: parameters.values, tag, fence };
}

function isReturning({ action }: Plan): boolean {
  return action.kind === 'insert' && action.returning;
}

/** Inserts keep their rows' order, so two that share keys can deadlock unless one runs alone. */
function lockSql({ oid }: TableShape, isAlone: boolean): string {
  return `pg_advisory_xact_lock${isAlone ? '' : '_shared'}(hashtext('${ID_TABLE}'), ${oid}::oid::int)`;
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
  if (action.kind !== 'insert' || action.returning || fields.length === 0) {
    arrays.push(`generate_series(1, ${size}) AS place`);
    typed.push('place');
  }
  // In the select list, `unnest` streams; in FROM, it first copies each array to a table.
  return `SELECT ${typed.join(', ')}
    FROM (SELECT ${arrays.join(', ')} WHERE EXISTS (SELECT FROM ${gate})) AS arrays`;
}

function insertSql(shape: TableShape, plan: Plan): string {
  const { action, fields } = plan;
  const names = fields.map(({ column }) => quoteName(column.name)).join(', ');
  // Each row is read, inserted and returned before the next, whatever a trigger makes of it.
  const [before, after] = isReturning(plan)
    ? [
        `WHERE set_config(${PLACE}, place::text, true) <> ''`,
        `RETURNING current_setting(${PLACE}) AS place`,
      ]
    : ['', ''];
  return `written AS (INSERT INTO ${qualifiedName(shape)} ${names && `(${names})`}
    SELECT ${fields.map(({ alias }) => alias).join(', ')} FROM sent ${before}
    ${action.kind === 'insert' && action.ignoreConflicts ? 'ON CONFLICT DO NOTHING' : ''} ${after})`;
}
