import { errorChain, textOf } from '../core/model/errors/error-chain.js';
import { ID_TABLE, type TableShape } from './catalogue.js';
import { ask, type PostgresClient, send } from './client.js';
import { PostgresTableError } from './postgres-table.error.js';
import { Parameters, qualifiedName, quoteName } from './sql.js';

/** What tells one write to a table from every other. */
export interface BatchMark {
  readonly id: string;
  readonly step: string;
}

const DENIED = '42501';
const PRUNE_EVERY_MS = 600_000;
const PRUNE_AT_ONCE = 5000;
const CONNECTION_WAIT_MS = 2000;

/** It is in the schema of the table written to, so that no search path decides where to look. */
function idTableOf({ schema }: TableShape): string {
  return `${quoteName(schema)}.${ID_TABLE}`;
}

/** Gives a row if `source` has one and the mark is new. It waits for a write of the same mark. */
export function recordIdSql(
  shape: TableShape,
  { id, step }: BatchMark,
  parameters: Parameters,
  source: string,
): string {
  const values = [id, shape.name, step].map((value) => parameters.add(value));
  return `INSERT INTO ${idTableOf(shape)} (batch_id, table_name, step)
    SELECT ${values.join(', ')} FROM ${source} ON CONFLICT DO NOTHING RETURNING 1`;
}

/** The SQLSTATE of an error, through an ORM's wrappers; or ''. */
export function sqlStateOf(error: unknown): string {
  const codes = errorChain(error).map(
    (link) => textOf(link, 'originalCode') || textOf(link, 'code'),
  );
  return codes.findLast((code) => code !== '') ?? '';
}

/** Makes and prunes the id table, on a client of its own: a rollback must not undo either. */
export class IdTable {
  /** For each schema, when its ids are next pruned. */
  private readonly pruneAt = new Map<string, number>();

  constructor(
    private readonly client: PostgresClient,
    private readonly keepIdsMs: number,
  ) {}

  async create(shape: TableShape): Promise<void> {
    // The second index, for pruning, is a constraint so that one statement makes everything.
    const create =
      `CREATE TABLE IF NOT EXISTS ${idTableOf(shape)} (batch_id text, table_name text, step text, ` +
      'stored_at timestamptz NOT NULL DEFAULT now(), PRIMARY KEY (batch_id, table_name, step), ' +
      'UNIQUE (table_name, stored_at, batch_id, step));';
    // IF NOT EXISTS alone fails when two instances start together.
    const body = `BEGIN PERFORM pg_advisory_xact_lock(hashtext('${ID_TABLE}')); ${create} END`;
    try {
      await send(this.client, { sql: `DO E'${body.replace(/['\\]/g, '$&$&')}'`, values: [] });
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
  async createBesideTransaction(shape: TableShape): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    const late = new Promise<never>((_, reject) => {
      const detail = `${ID_TABLE} is being made once a connection is free; try again`;
      const error = new PostgresTableError(
        'BUFFER_POSTGRES_ID_TABLE',
        qualifiedName(shape),
        detail,
      );
      timer = setTimeout(reject, CONNECTION_WAIT_MS, error);
    });
    await Promise.race([this.create(shape), late]).finally(() => clearTimeout(timer));
  }

  /** Deletes some of the table's old ids, if that is due. It never rejects. */
  async prune(shape: TableShape): Promise<void> {
    const now = performance.now();
    if (this.keepIdsMs === Infinity || now < (this.pruneAt.get(shape.schema) ?? 0)) return;
    this.pruneAt.set(shape.schema, now + Math.min(PRUNE_EVERY_MS, this.keepIdsMs));
    const table = idTableOf(shape);
    const parameters = new Parameters();
    // The lock leaves the work to one instance, so that two never wait for each other's rows.
    const sql = `WITH pruned AS (DELETE FROM ${table} WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM ${table}
        WHERE table_name = ${parameters.add(shape.name)}
          AND stored_at < now() - ${parameters.add(`${this.keepIdsMs} milliseconds`)}::interval
          AND (SELECT pg_try_advisory_xact_lock(hashtext(${parameters.add(qualifiedName(shape))})))
        LIMIT ${PRUNE_AT_ONCE})) RETURNING 1)
      SELECT count(*)::text AS answer FROM pruned`;
    try {
      const count = await ask(this.client, { sql, values: parameters.values }, table);
      if (Number(count) === PRUNE_AT_ONCE) this.pruneAt.delete(shape.schema);
    } catch (error) {
      // The batch can be stored all the same. Any other cause passes, or fails the writes too.
      if (sqlStateOf(error) !== DENIED) return;
      this.pruneAt.set(shape.schema, Infinity);
      process.emitWarning(
        `${table} grows without limit: grant SELECT and DELETE on it, or set keepIdsMs: Infinity.`,
      );
    }
  }
}
