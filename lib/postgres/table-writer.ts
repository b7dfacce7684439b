import { textOf } from '../core/model/errors/error-chain.js';
import { BufferOptionsError } from '../flow/errors/buffer-options.error.js';
import { type BatchMark, IdTable, sqlStateOf } from './batch-ids.js';
import { onceInCall } from './call-writes.js';
import { readShape, type TableShape } from './catalogue.js';
import { ask, type PostgresClient } from './client.js';
import { type Action, readWriteOptions, type TableSettings } from './options.js';
import { Planner } from './plan.js';
import { PostgresTableError } from './postgres-table.error.js';
import { type Properties, readRows } from './rows.js';
import { qualifiedName } from './sql.js';
import { writeStatement } from './statement.js';

interface Write {
  readonly action: Action;
  readonly properties: Properties;
  readonly context: object;
  /** Absent with `once: false`. */
  readonly mark?: BatchMark;
  readonly client: PostgresClient;
}

const MAX_SHAPES = 3;
/** A repeated key, a bad value, a broken constraint or an unknown name: an old shape can cause each. */
const MAY_BE_OUTDATED = /^(21|22|23|42|3F)/;

/** Takes a write from its arguments to the database, and keeps up with the table's migrations. */
export class TableWriter {
  private readonly ids: IdTable;
  private shape: TableShape | undefined = undefined;

  constructor(private readonly settings: TableSettings) {
    this.ids = new IdTable(settings.client, settings.keepIdsMs);
  }

  async write(
    kind: Action['kind'],
    rows: unknown,
    context: object,
    options: unknown,
  ): Promise<void> {
    const { settings } = this;
    const owner = `Table ${settings.name}, ${kind}`;
    const given = readWriteOptions(owner, kind, options);
    const { action, client = settings.client, once = settings.once, step = '' } = given;
    if (!Array.isArray(rows)) throw new BufferOptionsError(owner, 'rows', 'must be an array', rows);
    const id = textOf(context, 'id');
    if (once && id === '') {
      throw new BufferOptionsError(
        owner,
        'context',
        "must be the processor's, with its id",
        context,
      );
    }
    if (rows.length === 0) return;

    const properties = readRows(rows, settings.name);
    const mark = once ? { id, step } : undefined;
    await this.store({ action, properties, context, mark, client });
  }

  private async store(write: Write): Promise<void> {
    // An id table that was missing may have been made since.
    const known = write.mark === undefined || this.shape?.hasIdTable ? this.shape : undefined;
    let shape = known ?? (await this.read(write.client));
    for (let count = 0; count < MAX_SHAPES; count++) {
      try {
        if (await this.send(write, shape)) return;
      } catch (error) {
        shape = await this.shapeAfter(error, shape, write.client);
        continue;
      }
      shape = await this.read(write.client);
    }
    const detail = 'its columns kept changing during the write; try again';
    throw new PostgresTableError('BUFFER_POSTGRES_COLUMN', this.settings.name, detail);
  }

  /** Resolves with false if the shape is outdated, in which case nothing was stored. */
  private async send(write: Write, shape: TableShape): Promise<boolean> {
    const { client, mark } = write;
    const { name } = this.settings;
    const plan = new Planner(this.settings, shape).plan(write.action, write.properties);
    const run = async (): Promise<boolean> =>
      (await ask(client, writeStatement(name, shape, plan, mark), name)) === 'true';
    if (mark === undefined) return run();

    if (!shape.hasIdTable) {
      if (client === this.settings.client) await this.ids.create(shape);
      else await this.ids.createBesideTransaction(shape);
      shape.hasIdTable = true;
    }
    // Should the pruning fail inside a transaction, it aborts it. The write then fails too, where
    // a later COMMIT would roll back without an error.
    const pruned = this.ids.prune(shape);
    // A transaction may hold the connection that the pruning waits for.
    if (client === this.settings.client) await pruned;
    return onceInCall(write.context, qualifiedName(shape), mark, run);
  }

  /** Gives the table's new shape if a migration may explain the error, and rethrows it if not. */
  private async shapeAfter(
    error: unknown,
    used: TableShape,
    client: PostgresClient,
  ): Promise<TableShape> {
    const isOurs = error instanceof PostgresTableError;
    if (!isOurs && !MAY_BE_OUTDATED.test(sqlStateOf(error))) throw error;
    this.shape = undefined;
    // The database's error has aborted a transaction, which now answers nothing.
    if (!isOurs && client !== this.settings.client) throw error;
    const shape = await this.read(client).catch((failure: unknown) => {
      // Whether the row is bad is not known until the shape is.
      throw isOurs ? failure : error;
    });
    const lostIdTable = used.hasIdTable && !shape.hasIdTable;
    if (shape.version === used.version && !lostIdTable) throw error;
    return shape;
  }

  private async read(client: PostgresClient): Promise<TableShape> {
    return (this.shape = await readShape(client, this.settings.name));
  }
}
