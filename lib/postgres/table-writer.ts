import { textOf } from '../core/model/errors/error-chain.js';
import { BufferOptionsError } from '../flow/errors/buffer-options.error.js';
import { claimWrite } from '../sink/calls.js';
import { wholesOf } from '../sink/wholes.js';
import { arrayLiteral, dependsOnZone, quotedTexts } from './array-literal.js';
import { type BatchMark, IdTable } from './batch-ids.js';
import { nameBadRows, nameMissingColumn } from './blame.js';
import { Caller } from './caller.js';
import { readShape, type TableName, type TableShape } from './catalogue.js';
import { type PostgresClient, schemaOf } from './client.js';
import { PostgresTableError, sqlStateOf } from './errors.js';
import { type Action, readWriteOptions, type TableSettings } from './options.js';
import { type Plan, Planner, show } from './plan.js';
import { type Properties, readRows } from './rows.js';
import { qualifiedName, quoteName } from './sql.js';
import { AGAIN, OUTDATED, writeStatement } from './statement.js';

interface Write {
  readonly action: Action;
  readonly properties: Properties;
  readonly context: object;
  /** Absent with `once: false`. */
  readonly mark?: BatchMark;
  readonly table: TableName;
  readonly caller: Caller;
  readonly client: PostgresClient;
  /** Whether it has a client of its own, and so may be in a transaction. */
  readonly isLent: boolean;
}

const MAX_SHAPES = 3;
/** A repeated key, a bad value, a broken constraint or an unknown name: an old shape can cause each. */
const MAY_BE_OUTDATED = /^(21|22|23|42|3F)/;
const DEADLOCK = '40P01';
const IN_FAILED_TRANSACTION = '25P02';
/** For how long after a deadlock the inserts that ignore conflicts take turns. */
const TAKE_TURNS_MS = 600_000;
/** A transaction cannot repeat a statement, so one that runs long enough to meet another takes turns. */
const LONG_INSERT_ROWS = 500;

/** Takes a write from its arguments to the database, and keeps up with the table's migrations. */
export class TableWriter {
  private readonly ids: IdTable;
  private readonly warnings = new Set<string>();
  private shape: TableShape | undefined = undefined;
  private takesTurnsUntil = 0;
  private hasCheckedQuotes = false;

  constructor(private readonly settings: TableSettings) {
    this.ids = new IdTable(settings.keepIdsMs, (message) => this.warnOnce(message));
  }

  /** For `returning`, it resolves with the rows that it stored. */
  async write(
    kind: Action['kind'],
    batch: unknown,
    context: object,
    options: unknown,
  ): Promise<unknown> {
    const { settings } = this;
    const owner = `Table ${settings.name}, ${kind}`;
    const given = readWriteOptions(owner, kind, options);
    const { action, client = settings.client, once = settings.once, step = '' } = given;
    if (!Array.isArray(batch))
      throw new BufferOptionsError(owner, 'rows', 'must be an array', batch);
    const id = textOf(context, 'id');
    if (once && id === '') {
      const rule = "must be the processor's, with its id";
      throw new BufferOptionsError(owner, 'context', rule, context);
    }
    const isReturning = action.kind === 'insert' && action.returning;
    if (batch.length === 0) return isReturning ? [] : undefined;

    const rows: unknown[] = batch.slice();
    const partOf = wholesOf(context, settings.name, step);
    try {
      const places = await this.store({
        action,
        properties: readRows(rows, settings.name),
        context,
        mark: once ? { id, step, partOf } : undefined,
        table: this.nameFor(client),
        caller: new Caller(settings.client, context, settings.name),
        client,
        isLent: client !== settings.client,
      });
      if (!isReturning) return undefined;
      return places === '' ? [] : places.split(',').map((place) => rows[Number(place) - 1]);
    } catch (error) {
      const planner = this.shape && new Planner(settings, this.shape);
      nameBadRows(error, rows, (row) => {
        const properties = readRows([row], settings.name);
        planner?.plan(action, properties);
      });
      throw error;
    }
  }

  private nameFor(client: PostgresClient): TableName {
    const { name, bareName } = this.settings;
    const schema = schemaOf(client) ?? schemaOf(this.settings.client);
    if (schema === undefined || bareName === undefined) return { name };
    return { name, inSchema: { schema, name: bareName } };
  }

  /** Resolves with the statement's answer. */
  private async store(write: Write): Promise<string> {
    // An id table that was missing may have been made since.
    const known = write.mark === undefined || this.shape?.ids ? this.shape : undefined;
    let shape = known ?? (await this.read(write));
    for (let count = 0; count < MAX_SHAPES; count++) {
      try {
        const answer = await this.send(write, shape);
        if (answer !== undefined) return answer;
      } catch (error) {
        shape = await this.shapeAfter(error, shape, write);
        continue;
      }
      shape = await this.read(write);
    }
    const detail = 'its columns kept changing during the write; try again';
    throw new PostgresTableError('BUFFER_POSTGRES_COLUMN', this.settings.name, detail);
  }

  /** Resolves with undefined if the shape is outdated, in which case nothing was stored. */
  private async send(write: Write, found: TableShape): Promise<string | undefined> {
    const { caller, mark, isLent } = write;
    const plan = new Planner(this.settings, found).plan(write.action, write.properties);
    this.checkZone(plan);
    await this.checkQuotes(write, found, plan);
    if (mark === undefined) return this.run(write, found, plan);

    const shape = found.ids === null ? await this.createIds(write, found) : found;
    this.ids.check(shape, mark);
    // Should the pruning fail inside a transaction, it aborts it. The write then fails too, where
    // a later COMMIT would roll back without an error.
    const pruned = this.ids.prune(caller, shape);
    // A transaction may hold the connection that the pruning waits for.
    if (!isLent) await pruned;
    const table = qualifiedName(shape);
    const refusal = (detail: string): Error =>
      new PostgresTableError('BUFFER_POSTGRES_SECOND_WRITE', table, detail);
    const release = claimWrite(write.context, [table, mark.id, mark.step], refusal);
    let answer: string | undefined;
    try {
      return (answer = await this.run(write, shape, plan));
    } finally {
      if (answer === undefined) release();
    }
  }

  private async createIds({ caller, isLent }: Write, shape: TableShape): Promise<TableShape> {
    if (isLent) await this.ids.createBesideTransaction(caller, shape);
    else await this.ids.create(caller, shape);
    // It is not read again, since a transaction's snapshot may be older than the table.
    const ids = { hasKey: true, isLogged: true, mayRead: true, openTo: null };
    return (this.shape = { ...shape, ids });
  }

  private async run(write: Write, shape: TableShape, plan: Plan): Promise<string | undefined> {
    const { action, caller, client, table, mark, isLent } = write;
    const ask = async (isAlone: boolean): Promise<string | undefined> => {
      // Each of the batches that a part was cut from can commit unseen once.
      for (let count = 0; count <= (mark?.partOf.length ?? 0); count++) {
        const statement = writeStatement(shape, { table, plan, mark, isAlone });
        const answer = await caller.ask(statement, client);
        if (answer !== AGAIN) return answer === OUTDATED ? undefined : answer;
      }
      return undefined;
    };
    try {
      const isLong = isLent && plan.size >= LONG_INSERT_ROWS;
      return await ask(isLong || performance.now() < this.takesTurnsUntil);
    } catch (error) {
      nameMissingColumn(error, shape, plan);
      const mayTakeTurns = action.kind === 'insert' && action.ignoreConflicts;
      if (!mayTakeTurns || sqlStateOf(error) !== DEADLOCK) throw error;
      this.takesTurnsUntil = performance.now() + TAKE_TURNS_MS;
      if (isLent) throw error;
      return ask(true).catch((next: unknown) => {
        throw sqlStateOf(next) === IN_FAILED_TRANSACTION ? error : next;
      });
    }
  }

  /** Gives the table's new shape if a migration may explain the error, and rethrows it if not. */
  private async shapeAfter(error: unknown, used: TableShape, write: Write): Promise<TableShape> {
    const isOurs = error instanceof PostgresTableError;
    if (!isOurs && !MAY_BE_OUTDATED.test(sqlStateOf(error))) throw error;
    this.shape = undefined;
    // The database's error has aborted a transaction, which now answers nothing.
    if (!isOurs && write.isLent) throw error;
    const shape = await this.read(write).catch((failure: unknown) => {
      // Whether the row is bad is not known until the shape is.
      throw isOurs ? failure : error;
    });
    const lostIdTable = used.ids !== null && shape.ids === null;
    if (shape.version === used.version && !lostIdTable) throw error;
    return shape;
  }

  private async read({ caller, client, table }: Write): Promise<TableShape> {
    const shape = await readShape(caller, client, table);
    if (shape.hasTwin && table.inSchema !== undefined) {
      this.warnOnce(
        `Rows go to ${qualifiedName(shape)}, which is on the search path, but the DataSource's ` +
          `schema has ${qualifiedName(table.inSchema)}. Choose with table: { schema, name }.`,
      );
    }
    return (this.shape = shape);
  }

  private checkZone({ fields }: Plan): void {
    if (this.settings.timestamps !== undefined) return;
    if (!fields.some(({ items, column }) => dependsOnZone(items, column))) return;
    this.warnOnce(
      `Table ${this.settings.name} has a column that keeps no time zone, and gets each Date in this ` +
        "process's local time. Set timestamps: 'utc' if it is read as UTC, as by Drizzle and " +
        "Prisma, or else timestamps: 'local'.",
    );
  }

  /** A key that `pg` stored with quotes round it would now get a second row. */
  private async checkQuotes(write: Write, shape: TableShape, { keys }: Plan): Promise<void> {
    if (this.hasCheckedQuotes) return;
    for (const { column, items } of keys.filter((key) => key.column.category === 'S')) {
      const quoted = quotedTexts(items);
      if (quoted.length === 0) continue;
      const [table, name] = [qualifiedName(shape), quoteName(column.name)];
      const sql = `SELECT EXISTS (SELECT FROM ${table}
        WHERE ${name} = ANY ($1::text::${column.type}[]))::text AS answer`;
      const values = [arrayLiteral(quoted, { ...column, isUtc: true })];
      const answer = await write.caller.ask({ sql, values }, write.client);
      this.hasCheckedQuotes = true;
      if (answer !== 'true') continue;
      this.warnOnce(
        `Table ${table} has keys with quotes round them in ${show(column.name)}, which no row ` +
          'matches. See "Rows" in docs/postgres.md.',
      );
    }
  }

  private warnOnce(message: string): void {
    if (this.warnings.has(message)) return;
    this.warnings.add(message);
    process.emitWarning(message);
  }
}
