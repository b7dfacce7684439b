import type { Column, TableShape } from './catalogue.js';
import { type Field, orDefault, type Plan } from './plan.js';
import { qualifiedName, quoteName } from './sql.js';

/** Strings, bits and arrays: a cast to their length cuts, where the others' rounds as a store does. */
const CUT_BY_CAST = ['S', 'V', 'A'];
/** Which columns a row left out is looked up by its key, so it is lost if a trigger changes that. */
const KEY_CHANGED = 'the table changed a key, so all rows of a batch need the same properties';

/**
 * The rest of an `upsert` or `add`, after `sent`. The database combines the rows, since only it
 * knows which keys are equal. They are written in the order of their keys, so that two statements
 * never wait for each other's locks.
 */
export function keyedSql(shape: TableShape, plan: Plan): string {
  const { fields, keys } = plan;
  const table = qualifiedName(shape);
  const others = fields.filter((field) => !keys.includes(field));

  // NOT NULL is checked before the conflict is found, so a row that leaves such a column out
  // borrows the stored value.
  const needsValue = (column: Column): boolean => column.isRequired && column.fallback === null;
  const borrowed = (column: Column): string =>
    `SELECT found.${quoteName(column.name)} FROM ${table} AS found
      WHERE ${keys.map(matchesFound).join(' AND ')} LIMIT 1`;
  const leftOut = shape.columns.filter(
    (column) => needsValue(column) && !fields.some((field) => field.column === column),
  );
  const values = fields.map((field) => {
    const { column, alias } = field;
    if (keys.includes(field)) return alias;
    return orDefault(field, alias, needsValue(column) ? borrowed(column) : column.fallback);
  });

  return `batch AS (${plan.action.kind === 'add' ? sums(plan, others) : winners(plan, others)}),
  written AS (
    INSERT INTO ${table} AS stored (${names([...fields.map(({ column }) => column), ...leftOut])})
    SELECT ${[...values, ...leftOut.map((column) => `(${borrowed(column)})`)].join(', ')}
    FROM batch ORDER BY ${keys.map((key) => comparable(key)).join(', ')}
    ON CONFLICT (${names(keys.map(({ column }) => column))}) ${onConflict(plan, others)})`;
}

function names(columns: Column[]): string {
  return columns.map(({ name }) => quoteName(name)).join(', ');
}

/** A value in the form in which the table compares it. */
function comparable({ column, alias }: Field, value = alias): string {
  const mayRound = column.type.startsWith('pg_catalog.') && !CUT_BY_CAST.includes(column.category);
  const type = mayRound ? column.exactType : column.type;
  return `(${value}::${type}${column.looseCollation ? ` COLLATE ${column.looseCollation}` : ''})`;
}

function matchesFound(key: Field): string {
  const found = `found.${quoteName(key.column.name)}`;
  const value = comparable(key, `batch.${key.alias}`);
  const bothNull = matchesNulls(key) ? ` OR ${found} IS NULL AND ${value} IS NULL` : '';
  return `(${found} = ${value}${bothNull})`;
}

function matchesNulls({ column, hasNulls }: Field): boolean {
  return hasNulls && column.hasEqualNulls;
}

/** What rows share if they repeat a key. A key with a NULL in it equals no other, as a rule. */
function sameKey({ keys }: Plan): string {
  const lone = keys.filter((key) => key.hasNulls && !key.column.hasEqualNulls);
  const apart = lone.map(({ alias }) => `CASE WHEN ${alias} IS NULL THEN place END`);
  return [...keys.map((key) => comparable(key)), ...apart].join(', ');
}

/** One row a key, with each column's last value: what the rows would leave if they came singly. */
function winners(plan: Plan, others: Field[]): string {
  const { keys, newer } = plan;
  const key = sameKey(plan);
  const columns = others.map(({ alias, given }) => {
    if (given === undefined) return alias;
    const last = (value: string, name = value): string =>
      `first_value(${value}) OVER (PARTITION BY ${key} ORDER BY ${alias}_given DESC, place DESC) AS ${name}`;
    const parts = [last(alias), last(`${alias}_given`)];
    if (newer !== undefined) {
      parts.push(last('place', `${alias}_place`), last(comparable(newer), `${alias}_newer`));
    }
    return parts.join(', ');
  });
  const list = ['place', ...keys.map(({ alias }) => alias), ...columns].join(', ');
  const select = `SELECT DISTINCT ON (${key}) ${list}`;
  if (newer === undefined) return `${select} FROM sent ORDER BY ${key}, place DESC`;
  const best = `${comparable(newer)} DESC NULLS LAST, place`;
  // A row counts only if it is newer than all before it.
  const counted = `(SELECT *, min(place) OVER (PARTITION BY ${key} ORDER BY ${best}) AS first_place
    FROM sent) AS ranked WHERE place = first_place`;
  return `${select} FROM ${others.some(hasGaps) ? counted : 'sent'} ORDER BY ${key}, ${best}`;
}

function hasGaps({ given }: Field): boolean {
  return given !== undefined;
}

function sums(plan: Plan, others: Field[]): string {
  const columns = others.map((field) => {
    const { alias, given } = field;
    const sum = `sum(${comparable(field)}) AS ${alias}`;
    return given === undefined ? sum : `${sum}, bool_or(${alias}_given) AS ${alias}_given`;
  });
  const keys = plan.keys.map((key) => `${comparable(key)} AS ${key.alias}`);
  return `SELECT ${[...keys, ...columns].join(', ')} FROM sent GROUP BY ${sameKey(plan)}`;
}

function onConflict({ action, keys, newer }: Plan, others: Field[]): string {
  if (others.length === 0) return 'DO NOTHING';
  const assignments = others.map(({ column, alias, given }) => {
    const name = quoteName(column.name);
    const [stored, sent] = [`stored.${name}`, `excluded.${name}`];
    const value =
      action.kind === 'add' ? `coalesce(${stored} + ${sent}, ${stored}, ${sent})` : sent;
    if (given === undefined) return `${name} = ${value}`;
    const keeps = [isAmong(keys, `NOT ${alias}_given`)];
    if (newer !== undefined) keeps.push(isOutdated(keys, newer, alias));
    return `${name} = CASE WHEN ${keeps.join(' OR ')} THEN ${stored} ELSE ${value} END`;
  });
  const conditions: string[] = [];
  if (others.some(hasGaps)) {
    // SQL cannot raise an error, but a cast of the text fails and shows it.
    conditions.push(`CASE WHEN ${isAmong(keys, 'true')} THEN true
      ELSE (SELECT '${KEY_CHANGED}'::text)::bool END`);
  }
  if (newer !== undefined) {
    const name = quoteName(newer.column.name);
    conditions.push(`(stored.${name} IS NULL OR excluded.${name} > stored.${name})`);
  }
  const update = `DO UPDATE SET ${assignments.join(', ')}`;
  return conditions.length === 0 ? update : `${update} WHERE ${conditions.join(' AND ')}`;
}

/** Whether a column's value is from an earlier row of the batch, no newer than the stored one. */
function isOutdated(keys: readonly Field[], newer: Field, alias: string): string {
  const isEarlier = `${alias}_place <> place`;
  const stored = `stored.${quoteName(newer.column.name)}`;
  const label = (values: string[]): string => `ROW(${values.join('::text, ')}::text)::text`;
  // An object is built once and searched, where a subquery would read the batch for each row.
  const byKey = `(SELECT jsonb_object_agg(${label(keys.map((key) => comparable(key)))}, ${alias}_newer::text)
    FROM batch WHERE ${isEarlier})`;
  const inConflict = label(keys.map((key) => comparable(key, excluded(key))));
  const sent = comparable(newer, `(${byKey} ->> ${inConflict})`);
  return `${stored} IS NOT NULL AND ${isAmong(keys, isEarlier)} AND (${sent} > ${stored}) IS NOT TRUE`;
}

function excluded({ column }: Field): string {
  return `excluded.${quoteName(column.name)}`;
}

/** Whether the row in conflict is one of the batch's that meet a condition. */
function isAmong(keys: readonly Field[], condition: string): string {
  // Two arrays are equal even if their elements are NULL.
  const term = (key: Field, value?: string): string =>
    matchesNulls(key) ? `ARRAY[${comparable(key, value)}]` : comparable(key, value);
  const inConflict = keys.map((key) => term(key, excluded(key)));
  return `(${inConflict.join(', ')}) IN
    (SELECT ${keys.map((key) => term(key)).join(', ')} FROM batch WHERE ${condition})`;
}
