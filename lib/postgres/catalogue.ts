import { ask, type PostgresClient } from './client.js';
import { Parameters } from './sql.js';

export const ID_TABLE = 'partitioned_buffer_batches';

export interface Column {
  readonly name: string;
  /** With its schema, beneath any domain, and with no length: a cast to a length would cut. */
  readonly type: string;
  /** With its length or precision. */
  readonly exactType: string;
  /** PostgreSQL's `typcategory`, such as `N` for numbers and `S` for strings. */
  readonly category: string;
  /** Whether an array of the type passes every driver unchanged, and unnests to one value a row. */
  readonly isScalar: boolean;
  /** Its collation, if that takes different strings for equal. */
  readonly looseCollation: string | null;
  /** The SQL of its default or its identity. */
  readonly fallback: string | null;
  readonly isRequired: boolean;
  readonly isGenerated: boolean;
  /** Whether a unique index takes its NULLs for equal. */
  readonly hasEqualNulls: boolean;
}

/** A table as the catalogue had it at one time. */
export interface TableShape {
  readonly schema: string;
  readonly name: string;
  readonly version: string;
  readonly isView: boolean;
  hasIdTable: boolean;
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

/** Rejects with the database's own error if there is no such table. */
export async function readShape(client: PostgresClient, table: string): Promise<TableShape> {
  const parameters = new Parameters();
  const sql = `
    SELECT json_build_object(
      'schema', n.nspname,
      'name', c.relname,
      'version', ${versionOf('c.oid')},
      'isView', c.relkind = 'v',
      'hasIdTable', to_regclass(format('%I.${ID_TABLE}', n.nspname)) IS NOT NULL,
      'columns', (SELECT coalesce(json_agg(found), '[]') FROM (${COLUMNS}) found)
    )::text AS answer
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid = ${parameters.add(table)}::regclass`;
  return JSON.parse(await ask(client, { sql, values: parameters.values }, table)) as TableShape;
}
