import type { Caller } from './caller.js';
import type { PostgresClient } from './client.js';
import { Parameters, withoutPlaceholders } from './sql.js';

export const ID_TABLE = 'partitioned_buffer_batches';
/** The roles that Supabase, Neon and PostgREST give to anyone on the web, as a list in SQL. */
export const OPEN_NAMES = "'anon', 'anonymous', 'authenticated', 'web_anon'";

/** Bits of `pg_trigger.tgtype`. */
const BEFORE_INSERT_OF_ROW = 0b111;
const ON_UPDATE = 0b10000;

interface InSchema {
  readonly schema: string;
  readonly name: string;
}

export interface TableName {
  /** Quoted. */
  readonly name: string;
  /** Where to look if the search path has no such table. */
  readonly inSchema?: InSchema;
}

export interface Column {
  readonly name: string;
  /** With its schema, beneath any domain, and with no length: a cast to a length would cut. */
  readonly type: string;
  /** With its length or precision. */
  readonly exactType: string;
  /** PostgreSQL's `typcategory`, such as `N` for numbers and `S` for strings. */
  readonly category: string;
  /** For an array, that of its elements. */
  readonly elementCategory: string | null;
  /** Whether an array of the type passes every driver unchanged, and unnests to one value a row. */
  readonly isScalar: boolean;
  /** Its collation, if that takes different strings for equal. */
  readonly looseCollation: string | null;
  /** The SQL of its default or its identity. */
  readonly fallback: string | null;
  readonly isRequired: boolean;
  /** Whether it is computed from the row's other columns. */
  readonly isGenerated: boolean;
  readonly isAlwaysIdentity: boolean;
  /** Whether its fallback draws on a sequence, and this role may spell that out. */
  readonly isSerial: boolean;
  /** Whether a unique index takes its NULLs for equal. */
  readonly hasEqualNulls: boolean;
}

/** A table as the catalogue had it at one time. */
export interface TableShape {
  readonly oid: string;
  readonly schema: string;
  readonly name: string;
  /** Who read it, quoted. */
  readonly role: string;
  readonly version: string;
  readonly isView: boolean;
  /** Whether `inSchema` names another table. */
  readonly hasTwin: boolean;
  /** Whether a row whose key is stored may be offered with the stored row's serial numbers. */
  readonly mayReuseIds: boolean;
  /** Whether an update that changes nothing may be left out. */
  readonly maySkipUnchanged: boolean;
  /** The id table of its schema, if there is one. */
  readonly ids: {
    readonly hasKey: boolean;
    readonly isLogged: boolean;
    readonly mayRead: boolean;
    /** The roles, as a list in SQL, that can change it and should not. */
    readonly openTo: string | null;
  } | null;
  readonly columns: readonly Column[];
}

/** The SQL of a text that changes whenever a migration touches a column or its domain. */
export function versionOf(oid: string): string {
  return `(SELECT attrelid || ':' || sum(a.xmin::text::bigint + t.xmin::text::bigint)
    FROM pg_catalog.pg_attribute a JOIN pg_catalog.pg_type t ON t.oid = a.atttypid
    WHERE attrelid = ${oid} GROUP BY attrelid)`;
}

// `indnullsnotdistinct` is read through JSON, since PostgreSQL has it only from version 15.
const COLUMNS = `
  SELECT a.attname AS name,
    format('%I.%I', tn.nspname, t.typname) AS type,
    format_type(t.oid, base.typmod) AS "exactType",
    t.typcategory AS category,
    (SELECT typcategory FROM pg_type WHERE oid = t.typelem) AS "elementCategory",
    t.typarray <> 0 AND t.typcategory <> 'A' AND t.typtype <> 'c' AND t.typdelim = ','
      AND t.typname NOT IN ('json', 'jsonb') AS "isScalar",
    (SELECT format('%s.%I', collnamespace::regnamespace, collname) FROM pg_collation
      WHERE oid = a.attcollation AND NOT collisdeterministic) AS "looseCollation",
    CASE WHEN a.attidentity <> ''
      THEN format('nextval(%L)', pg_get_serial_sequence(c.oid::regclass::text, a.attname))
      ELSE coalesce(pg_get_expr(d.adbin, d.adrelid), pg_get_expr(own.typdefaultbin, 0))
    END AS fallback,
    a.attnotnull OR base.is_required AS "isRequired",
    a.attgenerated <> '' AS "isGenerated",
    a.attidentity = 'a' AS "isAlwaysIdentity",
    CASE WHEN a.attidentity <> ''
      THEN has_sequence_privilege(pg_get_serial_sequence(c.oid::regclass::text, a.attname), 'USAGE, UPDATE')
      ELSE strpos(pg_get_expr(d.adbin, d.adrelid), 'nextval(') > 0
    END IS TRUE AS "isSerial",
    EXISTS (SELECT FROM pg_index i WHERE i.indrelid = c.oid AND a.attnum = ANY (i.indkey)
      AND to_jsonb(i) ->> 'indnullsnotdistinct' = 'true') AS "hasEqualNulls"
  FROM pg_attribute a
  JOIN pg_type own ON own.oid = a.atttypid
  LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
  CROSS JOIN LATERAL (
    WITH RECURSIVE layers (oid, typmod, is_required, depth) AS (
      SELECT a.atttypid, a.atttypmod, false, 0
      UNION ALL
      SELECT typbasetype, typtypmod, is_required OR typnotnull, depth + 1
      FROM layers JOIN pg_type USING (oid) WHERE typtype = 'd'
    ) SELECT * FROM layers ORDER BY depth DESC LIMIT 1
  ) base
  JOIN pg_type t ON t.oid = base.oid
  JOIN pg_namespace tn ON tn.oid = t.typnamespace
  WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
  ORDER BY a.attnum`;

/** The SQL of the oid of the table that the user named. It fails if there is none. */
export function oidOf({ name, inSchema }: TableName, parameters: Parameters): string {
  if (inSchema === undefined) return `${parameters.add(name)}::regclass`;
  return `(SELECT coalesce(to_regclass(${parameters.add(name)})::oid,
    ${oidInSchema(inSchema, parameters)}, ${parameters.add(name)}::regclass::oid))`;
}

/** `to_regclass` would fail for a schema that the role may not use. */
function oidInSchema({ schema, name }: InSchema, parameters: Parameters): string {
  return `(SELECT other.oid FROM pg_class other JOIN pg_namespace home ON home.oid = relnamespace
    WHERE nspname = ${parameters.add(schema)} AND relname = ${parameters.add(name)})`;
}

/** The SQL of whether the table, or a partition of it, has a trigger with all of these type bits. */
function hasTrigger(oid: string, bits: number): string {
  return `EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE NOT tgisinternal AND tgtype & ${bits} = ${bits}
    AND tgrelid = ANY (ARRAY(SELECT relid::oid FROM pg_partition_tree(${oid})) || ${oid}))`;
}

/** The SQL of whether anything sees the values of a row that is offered, and then found stored. */
export function watchesInserts(oid: string): string {
  return `(${hasTrigger(oid, BEFORE_INSERT_OF_ROW)} OR row_security_active(${oid}))`;
}

/** The SQL of whether anything sees an update that changes no value. A rule refuses ON CONFLICT. */
export function watchesUpdates(oid: string): string {
  const family = `ARRAY(SELECT relid::oid FROM pg_partition_tree(${oid})
    UNION ALL SELECT relid FROM pg_partition_ancestors(${oid})) || ${oid}`;
  return `(${hasTrigger(oid, ON_UPDATE)} OR row_security_active(${oid})
    OR EXISTS (SELECT FROM pg_catalog.pg_publication WHERE pubupdate AND (puballtables OR EXISTS (
      SELECT FROM pg_get_publication_tables(pubname::text) AS published
      WHERE published.relid = ANY (${family})))))`;
}

// A role that default privileges name and that cannot log in is one that others switch to.
const OPEN_TO = `
  SELECT string_agg(DISTINCT CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE quote_ident(rolname) END, ', ')
  FROM aclexplode(ids.relacl) AS given LEFT JOIN pg_roles r ON r.oid = grantee
  WHERE privilege_type IN ('UPDATE', 'DELETE', 'TRUNCATE') AND grantee <> ids.relowner
    AND NOT ids.relrowsecurity
    AND CASE WHEN grantee = 0 THEN true WHEN rolname = current_user THEN false
      WHEN rolname IN (${OPEN_NAMES}) THEN true
      ELSE NOT rolcanlogin AND (ids.relowner = (SELECT oid FROM pg_roles WHERE rolname = current_user)
          OR NOT pg_has_role(grantee, 'USAGE'))
        AND grantee IN (SELECT (aclexplode(defaclacl)).grantee FROM pg_default_acl
          WHERE defaclobjtype = 'r' AND defaclnamespace IN (0, n.oid)) END`;

const IDS = `
  SELECT json_build_object(
    'hasKey', ids.relkind <> 'r' OR EXISTS (SELECT FROM pg_index WHERE indrelid = ids.oid
      AND indisunique AND indisvalid AND indnkeyatts <= 3),
    'isLogged', ids.relpersistence <> 'u' OR c.relpersistence <> 'p',
    'mayRead', has_table_privilege(ids.oid, 'SELECT'),
    'openTo', (${OPEN_TO}))
  FROM pg_class ids WHERE ids.relnamespace = n.oid AND ids.relname = '${ID_TABLE}'`;

/** Rejects with the database's own error if there is no such table. */
export async function readShape(
  caller: Caller,
  client: PostgresClient,
  table: TableName,
): Promise<TableShape> {
  const parameters = new Parameters();
  const twin = table.inSchema && `${oidInSchema(table.inSchema, parameters)} <> c.oid`;
  const sql = `
    SELECT json_build_object(
      'oid', c.oid::text,
      'schema', n.nspname,
      'name', c.relname,
      'role', quote_ident(current_user),
      'version', ${versionOf('c.oid')},
      'isView', c.relkind = 'v',
      'hasTwin', ${twin ?? 'false'} IS TRUE,
      'mayReuseIds', c.relkind IN ('r', 'p') AND NOT ${watchesInserts('c.oid')}
        AND has_table_privilege(c.oid, 'SELECT') AND has_table_privilege(c.oid, 'INSERT')
        AND has_any_column_privilege(c.oid, 'UPDATE'),
      'maySkipUnchanged', c.relkind IN ('r', 'p') AND NOT ${watchesUpdates('c.oid')}
        AND has_table_privilege(c.oid, 'SELECT') AND NOT EXISTS (SELECT FROM pg_replication_slots
          WHERE database = current_database() AND plugin <> 'pgoutput'),
      'ids', (${IDS}),
      'columns', (SELECT coalesce(json_agg(found), '[]') FROM (${COLUMNS}) found)
    )::text AS answer
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid = ${oidOf(table, parameters)}`;
  const answer = await caller.ask({ sql, values: parameters.values }, client);
  return JSON.parse(answer, (key, value: unknown) =>
    key === 'fallback' && typeof value === 'string' ? withoutPlaceholders(value) : value,
  ) as TableShape;
}
