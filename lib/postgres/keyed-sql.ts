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
  const where = whereOf(plan);
  const others = fields.filter((field) => !keys.includes(field));

  const matches = [...keys.map(matchesFound), ...(where ? ['batch.is_indexed', where] : [])];
  const borrowed = (column: Column): string =>
    `SELECT found.${quoteName(column.name)} FROM ${table} AS found WHERE ${matches.join(' AND ')}`;
  const ifLeftOut = (column: Column): string | undefined => {
    // NOT NULL is checked before the conflict is found, so the row borrows the stored value.
    if (column.isRequired && column.fallback === null) return `${borrowed(column)} LIMIT 1`;
    if (!reusesId(shape, plan, column)) return undefined;
    // A default is drawn before that too. The lock keeps the row from going, and leaving its id.
    return `coalesce((${borrowed(column)} LIMIT 1 FOR NO KEY UPDATE), (${column.fallback})::${column.type})`;
  };
  const leftOut = shape.columns.filter(
    (column) => !fields.some((field) => field.column === column) && ifLeftOut(column) !== undefined,
  );
  const values = fields.map((field) =>
    keys.includes(field) ? field.alias : orDefault(field, field.alias, ifLeftOut(field.column)),
  );
  const columns = [...fields.map(({ column }) => column), ...leftOut];

  const source = where ? 'judged' : 'sent';
  const combine = plan.action.kind === 'add' ? sums : winners;
  return `${where ? `judged AS (${judged(shape, plan, where)}),` : ''}
  batch AS (${combine(plan, others, source)}),
  written AS (
    INSERT INTO ${table} AS stored (${names(columns)})
    ${columns.some((column) => column.isAlwaysIdentity) ? 'OVERRIDING SYSTEM VALUE' : ''}
    SELECT ${[...values, ...leftOut.map((column) => `(${ifLeftOut(column)})`)].join(', ')}
    FROM (SELECT * FROM batch ORDER BY ${keys.map((key) => comparable(key)).join(', ')} OFFSET 0) AS batch
    ON CONFLICT (${names(keys.map(({ column }) => column))}) ${where ? `WHERE ${where}` : ''}
    ${onConflict(shape, plan, others)})`;
}

/** Whether a row that leaves this column out takes the stored row's number, and draws none. */
export function reusesId(shape: TableShape, { fields, keys }: Plan, column: Column): boolean {
  if (!shape.mayReuseIds || !column.isSerial) return false;
  const field = fields.find((each) => each.column === column);
  return field === undefined || (hasGaps(field) && !keys.includes(field));
}

/** The line break ends a comment. */
function whereOf({ action }: Plan): string | undefined {
  return action.kind !== 'insert' && action.where !== undefined ? `(${action.where}\n)` : undefined;
}

/** The rows, each with whether the partial index would hold it. One that it would not is just added. */
function judged(shape: TableShape, { fields }: Plan, where: string): string {
  const named = (value: string, { name }: Column): string => `${value} AS ${quoteName(name)}`;
  const plain = shape.columns
    .filter((column) => !column.isGenerated)
    .map((column) => {
      const field = fields.find((each) => each.column === column);
      const fallback = column.fallback?.includes('nextval(') ? null : column.fallback;
      const value = field
        ? comparable(field, `(${orDefault(field, `sent.${field.alias}`, fallback)})`)
        : `(${fallback ?? 'NULL'})::${column.type}`;
      return named(value, column);
    });
  const computed = shape.columns
    .filter((column) => column.isGenerated)
    .map((column) => named(`(${column.fallback})`, column));
  return `SELECT *, (SELECT ${where} IS TRUE
    FROM (SELECT ${['*', ...computed].join(', ')} FROM (SELECT ${plain.join(', ')}) AS plain) AS offered
  ) AS is_indexed FROM sent`;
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
function sameKey(plan: Plan): string {
  const { keys } = plan;
  const lone = keys.filter((key) => key.hasNulls && !key.column.hasEqualNulls);
  const apart = lone.map(({ alias }) => `CASE WHEN ${alias} IS NULL THEN place END`);
  if (whereOf(plan)) apart.push('CASE WHEN NOT is_indexed THEN place END');
  return [...keys.map((key) => comparable(key)), ...apart].join(', ');
}

/** One row a key, with each column's last value, or for `insertOnly` its first: what the rows would leave if they came singly. */
function winners(plan: Plan, others: Field[], source: string): string {
  const { keys, newer } = plan;
  const key = sameKey(plan);
  const columns = others.map(({ alias, given, isInsertOnly }) => {
    if (isInsertOnly) {
      const parts = given === undefined ? [alias] : [alias, `${alias}_given`];
      return parts
        .map((part) => `first_value(${part}) OVER (PARTITION BY ${key} ORDER BY place) AS ${part}`)
        .join(', ');
    }
    if (given === undefined) return alias;
    const last = (value: string, name = value): string =>
      `first_value(${value}) OVER (PARTITION BY ${key} ORDER BY ${alias}_given DESC, place DESC) AS ${name}`;
    const parts = [last(alias), last(`${alias}_given`)];
    if (newer !== undefined) {
      parts.push(last('place', `${alias}_place`), last(comparable(newer), `${alias}_newer`));
    }
    return parts.join(', ');
  });
  if (whereOf(plan)) columns.push('is_indexed');
  const list = ['place', ...keys.map(({ alias }) => alias), ...columns].join(', ');
  const select = `SELECT DISTINCT ON (${key}) ${list}`;
  if (newer === undefined) return `${select} FROM ${source} ORDER BY ${key}, place DESC`;
  const best = `${comparable(newer)} DESC NULLS LAST, place`;
  // A row counts only if it is newer than all before it.
  const counted = `(SELECT *, min(place) OVER (PARTITION BY ${key} ORDER BY ${best}) AS first_place
    FROM ${source}) AS ranked WHERE place = first_place`;
  return `${select} FROM ${others.some(hasGaps) ? counted : source} ORDER BY ${key}, ${best}`;
}

function hasGaps({ given }: Field): boolean {
  return given !== undefined;
}

function sums(plan: Plan, others: Field[], source: string): string {
  const columns = others.map((field) => {
    const { alias, given } = field;
    const sum = `sum(${comparable(field)}) AS ${alias}`;
    return given === undefined ? sum : `${sum}, bool_or(${alias}_given) AS ${alias}_given`;
  });
  if (whereOf(plan)) columns.push('bool_and(is_indexed) AS is_indexed');
  const keys = plan.keys.map((key) => `${comparable(key)} AS ${key.alias}`);
  return `SELECT ${[...keys, ...columns].join(', ')} FROM ${source} GROUP BY ${sameKey(plan)}`;
}

function onConflict(shape: TableShape, plan: Plan, others: Field[]): string {
  const { action, newer } = plan;
  const updated = others.filter((field) => !field.isInsertOnly);
  if (updated.length === 0) return 'DO NOTHING';
  const stored = ({ column }: Field): string => `stored.${quoteName(column.name)}`;
  const next = (field: Field): string => {
    const [old, sent] = [stored(field), excluded(field)];
    const value = action.kind === 'add' ? `coalesce(${old} + ${sent}, ${old}, ${sent})` : sent;
    if (!hasGaps(field)) return value;
    const keeps = [isAmong(plan, `NOT ${field.alias}_given`)];
    if (newer !== undefined) keeps.push(isOutdated(plan, newer, field.alias));
    return `CASE WHEN ${keeps.join(' OR ')} THEN ${old} ELSE ${value} END`;
  };
  const conditions: string[] = [];
  if (newer !== undefined) {
    conditions.push(`(${stored(newer)} IS NULL OR ${excluded(newer)} > ${stored(newer)})`);
  }
  if (shape.maySkipUnchanged) {
    // By their bytes: JSON has no equality, and 1.0 equals 1.00.
    const row = (value: (field: Field) => string): string =>
      `ROW(${updated.map((field) => `(${value(field)})::${field.column.type}`).join(', ')})`;
    conditions.push(`record_image_ne(${row(stored)}, ${row(next)})`);
  }
  let condition = conditions.join(' AND ') || 'true';
  if (updated.some(hasGaps)) {
    // SQL cannot raise an error, but a cast of the text fails and shows it.
    condition = `CASE WHEN ${isAmong(plan, 'true')} THEN ${condition}
      ELSE (SELECT '${KEY_CHANGED}'::text)::bool END`;
  }
  const assignments = updated.map((field) => `${quoteName(field.column.name)} = ${next(field)}`);
  return `DO UPDATE SET ${assignments.join(', ')} WHERE ${condition}`;
}

/** A condition on the batch's rows, for those alone that can be in conflict. */
function ofIndexed(plan: Plan, condition: string): string {
  return whereOf(plan) ? `is_indexed AND ${condition}` : condition;
}

/** Whether a column's value is from an earlier row of the batch, no newer than the stored one. */
function isOutdated(plan: Plan, newer: Field, alias: string): string {
  const { keys } = plan;
  const isEarlier = `${alias}_place <> place`;
  const stored = `stored.${quoteName(newer.column.name)}`;
  const label = (values: string[]): string => `ROW(${values.join('::text, ')}::text)::text`;
  // An object is built once and searched, where a subquery would read the batch for each row.
  const byKey = `(SELECT jsonb_object_agg(${label(keys.map((key) => comparable(key)))}, ${alias}_newer::text)
    FROM batch WHERE ${ofIndexed(plan, isEarlier)})`;
  const inConflict = label(keys.map((key) => comparable(key, excluded(key))));
  const sent = comparable(newer, `(${byKey} ->> ${inConflict})`);
  return `${stored} IS NOT NULL AND ${isAmong(plan, isEarlier)} AND (${sent} > ${stored}) IS NOT TRUE`;
}

function excluded({ column }: Field): string {
  return `excluded.${quoteName(column.name)}`;
}

/** Whether the row in conflict is one of the batch's that meet a condition. */
function isAmong(plan: Plan, condition: string): string {
  const { keys } = plan;
  // Two arrays are equal even if their elements are NULL.
  const term = (key: Field, value?: string): string =>
    matchesNulls(key) ? `ARRAY[${comparable(key, value)}]` : comparable(key, value);
  const inConflict = keys.map((key) => term(key, excluded(key)));
  return `(${inConflict.join(', ')}) IN
    (SELECT ${keys.map((key) => term(key)).join(', ')} FROM batch WHERE ${ofIndexed(plan, condition)})`;
}
