// The id table holds a row for each write that was stored: (batch_id, table_name, step).
//
// A batch and its parts must not both land. So a part first claims the row of each batch that it
// was cut from, which shuts that batch out. Beside a claim stands a note, a row with no table_name,
// which tells the other parts that the batch was cut, and not stored:
//
//   the row of the whole   its note   a part is
//   absent                            stored, and makes both
//   there                  there      stored
//   there                  absent     skipped: the whole has landed
import { type Caller, within } from './caller.js';
import { ID_TABLE, OPEN_NAMES, type TableShape } from './catalogue.js';
import type { Statement } from './client.js';
import { PostgresTableError, READ_ONLY, sqlStateOf } from './errors.js';
import { Parameters, qualifiedName, quoteName, quoteText } from './sql.js';

/** What tells one write to a table from every other. */
export interface BatchMark {
  readonly id: string;
  readonly step: string;
  /** The ids of the batches that it was cut from, and whose write held its rows. */
  readonly partOf: readonly string[];
}

const DENIED = '42501';
const PRUNE_EVERY_MS = 600_000;
const PRUNE_AT_ONCE = 5000;
/** A longer time could reach back beyond PostgreSQL's first date. */
const THOUSAND_YEARS_MS = 1000 * 365 * 86_400_000;
const CONNECTION_WAIT_MS = 2000;
/** With no answer, or one of these, the write fails too, and says why. */
const OF_SERVER = new RegExp(`^($|08|28|3D|53300|57P|${READ_ONLY})`);

/** It is in the schema of the table written to, so that no search path decides where to look. */
function idTableOf({ schema }: TableShape): string {
  return `${quoteName(schema)}.${ID_TABLE}`;
}

/** The `step` of the note beside a row. */
function noteStep(row: string): string {
  return `quote_ident(${row}.table_name) || ' ' || ${row}.step`;
}

/** Whether the batches that a part was cut from have to be claimed. That needs SELECT. */
export function isPart({ ids }: TableShape, mark: BatchMark | undefined): boolean {
  return mark !== undefined && mark.partOf.length > 0 && ids?.mayRead === true;
}

/**
 * The parts of a statement that end in `first_time`, which has a row if `source` has one and the
 * write is to be stored. They wait for a write of the same mark.
 *
 * For a part, `unseen` has a row if a write that it waited for has committed. The statement cannot
 * see what that one stored, so it stores nothing and must be sent again.
 */
export function recordIdSql(
  shape: TableShape,
  mark: BatchMark,
  parameters: Parameters,
  source: string,
): string {
  const table = idTableOf(shape);
  const insert = `INSERT INTO ${table} (batch_id, table_name, step)`;
  const rowOf = (id: string): string =>
    `${id} AS batch_id, ${parameters.add(shape.name)} AS table_name, ${parameters.add(mark.step)} AS step`;
  const record = (from: string): string => `first_time AS (${insert}
    SELECT ${rowOf(parameters.add(mark.id))} FROM ${from} ON CONFLICT DO NOTHING RETURNING 1)`;
  if (!isPart(shape, mark)) return record(source);

  const ids = `json_array_elements_text(${parameters.add(JSON.stringify(mark.partOf))}::json)`;
  const has = (name: string, step: string): string => `EXISTS (SELECT FROM ${table} AS known
    WHERE (known.batch_id, known.table_name, known.step) = (wholes.batch_id, ${name}, ${step}))`;
  return `wholes AS (SELECT ${rowOf(ids)} FROM ${source}),
    claimed AS (${insert} TABLE wholes ON CONFLICT DO NOTHING RETURNING batch_id, table_name, step),
    noted AS (${insert} SELECT batch_id, '', ${noteStep('claimed')} FROM claimed ON CONFLICT DO NOTHING),
    taken AS (SELECT ${has('wholes.table_name', 'wholes.step')} AS is_seen,
        ${has("''", noteStep('wholes'))} AS is_cut
      FROM wholes WHERE batch_id NOT IN (SELECT batch_id FROM claimed)),
    unseen AS (SELECT FROM taken WHERE NOT is_seen),
    ${record(`${source} WHERE NOT EXISTS (SELECT FROM taken WHERE NOT (is_seen AND is_cut))`)}`;
}

/** Records a statement's tag as an id, after which `isUnfencedSql` is false for it. */
export function fenceStatement(shape: TableShape, tag: string): Statement {
  const sql = `INSERT INTO ${idTableOf(shape)} (batch_id, table_name, step)
    VALUES ($1::text, $2::text, '') ON CONFLICT DO NOTHING`;
  return { sql, values: [tag, shape.name] };
}

export function isUnfencedSql(shape: TableShape, tag: string, parameters: Parameters): string {
  return `NOT EXISTS (SELECT FROM ${idTableOf(shape)} WHERE batch_id = ${parameters.add(tag)})`;
}

/**
 * Takes back what default privileges gave away. A role that may insert rows into the user's table
 * may be another service, which must go on recording its ids, unless its name says that it is open
 * to anyone.
 */
function closeSql(shape: TableShape): string {
  const ids = `${quoteText(idTableOf(shape))}::regclass`;
  return `FOR revocation IN
      SELECT DISTINCT format('REVOKE %s ON %s FROM %s',
        CASE WHEN grantee = 0 OR pg_get_userbyid(grantee) IN (${OPEN_NAMES}) THEN 'ALL'
          WHEN has_any_column_privilege(grantee, ${quoteText(qualifiedName(shape))}, 'INSERT')
          THEN 'UPDATE, DELETE, TRUNCATE, REFERENCES, TRIGGER' ELSE 'ALL' END,
        oid::regclass, CASE WHEN grantee = 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
      FROM pg_class, aclexplode(relacl) WHERE oid = ${ids} AND grantee <> relowner
    LOOP EXECUTE revocation; END LOOP;`;
}

/** Makes, checks and prunes the id table, in no transaction: a rollback must not undo any of it. */
export class IdTable {
  /** For each schema, when its ids are next pruned. */
  private readonly pruneAt = new Map<string, number>();

  constructor(
    private readonly keepIdsMs: number,
    private readonly warnOnce: (message: string) => void,
  ) {}

  async create(caller: Caller, shape: TableShape): Promise<void> {
    const table = idTableOf(shape);
    // The second index, for pruning, is a constraint so that one statement makes everything.
    const create =
      `CREATE TABLE IF NOT EXISTS ${table} (batch_id text, table_name text, step text, ` +
      'stored_at timestamptz NOT NULL DEFAULT now(), PRIMARY KEY (batch_id, table_name, step), ' +
      'UNIQUE (table_name, stored_at, batch_id, step));';
    // IF NOT EXISTS alone fails when two instances start together. The search is of the catalogue's
    // table, since its cache may not yet know what the lock's last holder made.
    const body = `DECLARE revocation text; BEGIN
      PERFORM pg_advisory_xact_lock(hashtext('${ID_TABLE}'));
      IF EXISTS (SELECT FROM pg_tables
        WHERE (schemaname, tablename) = (${quoteText(shape.schema)}, '${ID_TABLE}')) THEN RETURN;
      END IF;
      ${create} ${closeSql(shape)} END`;
    try {
      await caller.run({ sql: `DO ${quoteText(body)}`, values: [] });
    } catch (error) {
      if (sqlStateOf(error) !== DENIED) throw error;
      const detail =
        `this role may not create ${ID_TABLE}. Set once: false, or run ${create} ` +
        'and grant the role SELECT, INSERT and DELETE on it';
      throw new PostgresTableError('BUFFER_POSTGRES_ID_TABLE', qualifiedName(shape), detail);
    }
  }

  /**
   * As `create`, for a caller whose transaction may hold the only connection, as on PGlite. Giving
   * up ends that transaction, so the table is made and the batch's retry finds it.
   */
  async createBesideTransaction(caller: Caller, shape: TableShape): Promise<void> {
    if (await within(CONNECTION_WAIT_MS, this.create(caller, shape))) return;
    const detail = `${ID_TABLE} is being made once a connection is free; try again`;
    throw new PostgresTableError('BUFFER_POSTGRES_ID_TABLE', qualifiedName(shape), detail);
  }

  /** Warns of what, in a table that was there already, could let a batch be stored twice. */
  check(shape: TableShape, mark: BatchMark): void {
    if (shape.ids === null) return;
    const { hasKey, isLogged, mayRead, openTo } = shape.ids;
    const table = idTableOf(shape);
    const warn = (reason: string, mend: string): void =>
      this.warnOnce(`A batch could be stored twice, since ${table} ${reason}. Run: ${mend};`);
    if (!hasKey) {
      warn('has no key', `ALTER TABLE ${table} ADD PRIMARY KEY (batch_id, table_name, step)`);
    }
    if (!isLogged) warn('is emptied by a crash', `ALTER TABLE ${table} SET LOGGED`);
    if (openTo !== null) warn('is open to other roles', `REVOKE ALL ON ${table} FROM ${openTo}`);
    if (!mayRead && mark.partOf.length > 0) {
      warn('cannot be read', `GRANT SELECT ON ${table} TO ${shape.role}`);
    }
  }

  /** Deletes some of the table's old ids, if that is due. It never rejects. */
  async prune(caller: Caller, shape: TableShape): Promise<void> {
    const now = performance.now();
    const { keepIdsMs } = this;
    if (keepIdsMs > THOUSAND_YEARS_MS || now < (this.pruneAt.get(shape.schema) ?? 0)) return;
    this.pruneAt.set(shape.schema, now + Math.min(PRUNE_EVERY_MS, keepIdsMs));
    const table = idTableOf(shape);
    const parameters = new Parameters();
    // The lock leaves the work to one instance, so that two never wait for each other's rows. A
    // note goes with its claim, which alone would say that the whole batch was stored. The age is
    // a product, since before version 15 an interval's text holds no more than 2^31 milliseconds.
    const sql = `WITH pruned AS (DELETE FROM ${table} WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM ${table}
        WHERE table_name = ${parameters.add(shape.name)}
          AND stored_at < now() - ${parameters.add(String(keepIdsMs))}::float8 * interval '1 millisecond'
          AND (SELECT pg_try_advisory_xact_lock(hashtext(${parameters.add(qualifiedName(shape))})))
        LIMIT ${PRUNE_AT_ONCE})) RETURNING batch_id, table_name, step),
      notes AS (DELETE FROM ${table} AS note USING pruned
        WHERE (note.batch_id, note.table_name, note.step) = (pruned.batch_id, '', ${noteStep('pruned')}))
      SELECT count(*)::text AS answer FROM pruned`;
    try {
      const count = await caller.ask({ sql, values: parameters.values });
      if (Number(count) === PRUNE_AT_ONCE) this.pruneAt.delete(shape.schema);
    } catch (error) {
      // The batch can be stored all the same.
      const state = sqlStateOf(error);
      if (state === DENIED) {
        this.pruneAt.set(shape.schema, Infinity);
        this.warnOnce(
          `${table} grows without limit: grant SELECT and DELETE on it, or set keepIdsMs: Infinity.`,
        );
      } else if (!OF_SERVER.test(state)) {
        this.warnOnce(`${table} could not be pruned, with SQLSTATE ${state}. It is tried again.`);
      }
    }
  }
}
