import { randomUUID } from 'node:crypto';
import { evidenceOf } from '../core/model/errors/evidence.js';
import { prefer } from '../core/model/sink-notes.js';
import { describeError } from '../core/runtime/describe-error.js';
import { type Check, checkOptions, required } from '../flow/options/check-options.js';
import { flag, implementing, oneOf } from '../flow/options/checks.js';
import {
  type Call,
  Calls,
  type SinkContext,
  type SinkWriteOptions,
  STOP_WAIT_MS,
} from '../sink/calls.js';
import { perClient, Recent } from '../sink/memory.js';
import { columns, name } from '../sink/names.js';
import { refusal, SinkError } from '../sink/sink.error.js';
import {
  Catalogue,
  fullName,
  insertSettings,
  type Profile,
  repeatRisks,
  sqlName,
  type Table,
  type TableName,
} from './catalogue.js';
import { type ClickhouseClient, codeOf, mayBeRows, quoteName, quoteText, run } from './client.js';
import { DryRun } from './dry-run.js';
import { type Encoded, encodeRows, type Mapping } from './rows.js';

/** The options of `clickhouseTable`. */
export interface ClickhouseTableOptions {
  readonly client: ClickhouseClient;
  /** Without quotes. A name alone is in the client's database. */
  readonly table: string | { readonly database: string; readonly name: string };
  /**
   * The column of each property that has none of its own name or snake-case name. `null` leaves
   * the property out.
   */
  readonly columns?: Readonly<Record<string, string | null>>;
  /** Whether a property without a column fails its row, or is left out. Default `'fail'`. */
  readonly unknown?: 'fail' | 'ignore';
  /** Whether a batch that comes again changes nothing, which the table must allow. Default true. */
  readonly once?: boolean;
}

/** Stores a batch in one insert. */
export interface ClickhouseTable<Row extends object> {
  /** Adds all the rows or none. Pass the context that the processor was given. */
  insert(rows: readonly Row[], context: SinkContext, options?: SinkWriteOptions): Promise<void>;
}

const OWNER = 'clickhouseTable';
/** Each insert makes a part, which the server must merge. */
const GAP_MS = 1000;
const READ_EVERY_MS = 60_000;
/** As long as a replicated table remembers an insert. */
const KEEP_UNFINISHED_MS = 3_600_000;

const table: Check<TableName> = (value, owner, option) => {
  if (typeof value !== 'object') return { name: name(value, owner, option) };
  const parts = checkOptions(owner, value, { database: name, name }, option);
  return { ...parts, name: required(owner, `${option}.name`, parts.name) };
};

const CHECKS = {
  client: implementing<ClickhouseClient>('a client of @clickhouse/client', 'exec', 'insert'),
  table,
  columns,
  unknown: oneOf('fail', 'ignore'),
  once: flag,
};

const writerOf = perClient<TableWriter>();

/** A ClickHouse table to write batches to. It sends nothing until the first write. */
export function clickhouseTable<Row extends object = object>(
  options: ClickhouseTableOptions,
): ClickhouseTable<Row> {
  const given = checkOptions(OWNER, options, CHECKS);
  const client = required(OWNER, 'client', given.client);
  const tableName = required(OWNER, 'table', given.table);
  const mapping = {
    columns: given.columns ?? new Map(),
    unknown: given.unknown ?? 'fail',
  } as const;
  const writer = writerOf(client, fullName(tableName), () => new TableWriter(client, tableName));
  return {
    async insert(rows, context, writeOptions) {
      const own = checkOptions(writer.target, writeOptions, { step: name, once: flag });
      prefer(context, GAP_MS);
      await writer.calls.run(rows, context, { once: given.once, ...own }, (call) =>
        writer.insert(rows, mapping, call),
      );
    },
  };
}

interface Shape {
  readonly table: Table;
  readonly profile: Profile;
  readonly risks: Awaited<ReturnType<typeof repeatRisks>>;
  readonly dryRun: DryRun;
  readonly readAt: number;
}

/**
 * The server knows a repeat by its token, but cannot be asked whether it has seen one. So for the
 * parts of a batch, which have tokens of their own, this class remembers what became of the whole:
 *
 *     stored      → the part is skipped
 *     unfinished  → the whole is sent again, which completes it; then the part is skipped
 *     refused     → the part is sent
 */
class TableWriter {
  readonly target: string;
  readonly calls: Calls;
  private readonly stored = new Recent<true>(10_000);
  private readonly unfinished = new Recent<{ batch: Encoded; since: number }>(64 * 2 ** 20);
  private readonly warned = new Set<string>();
  private shape: Shape | undefined = undefined;

  constructor(
    private readonly client: ClickhouseClient,
    private readonly name: TableName,
  ) {
    this.target = fullName(name);
    this.calls = new Calls(this.target);
  }

  async insert(rows: readonly unknown[], mapping: Mapping, call: Call): Promise<void> {
    const known = this.shape;
    const isRecent = known !== undefined && performance.now() - known.readAt < READ_EVERY_MS;
    let shape = isRecent ? known : await this.read(call);
    if (await this.isInStoredWhole(shape, call)) return;

    let batch: Encoded;
    try {
      batch = encodeRows(rows, shape.table.columns, mapping, this.target);
    } catch (error) {
      // A migration may have made the rows right.
      if (shape !== known) throw error;
      shape = await this.read(call);
      batch = encodeRows(rows, shape.table.columns, mapping, this.target);
    }
    if (this.unfinished.get(call.token) === undefined) {
      let bad = await this.tryViews(shape, batch, call);
      if (bad.size > 0 && shape === known) {
        shape = await this.read(call);
        bad = await this.tryViews(shape, batch, call);
      }
      if (bad.size > 0) throw refusal(rows, bad);
    }
    await this.send(shape, batch, call, rows);
  }

  private async tryViews(
    { dryRun }: Shape,
    batch: Encoded,
    call: Call,
  ): ReturnType<DryRun['beforeInsert']> {
    const bad = await dryRun.beforeInsert(batch, call.signal);
    if (!dryRun.isAvailable || dryRun.blindSpots.length > 0) {
      this.warn(
        'its rows cannot be tried before they are stored, so one that a view refuses holds up its batch; ' +
          'grant the user CREATE TEMPORARY TABLE, SHOW on the views and their tables, and SELECT on what they join',
      );
    }
    return bad;
  }

  private async isInStoredWhole(shape: Shape, call: Call): Promise<boolean> {
    for (const token of call.wholes) {
      if (this.stored.get(token)) return true;
      const whole = this.unfinished.get(token);
      if (whole === undefined || performance.now() - whole.since > KEEP_UNFINISHED_MS) continue;
      try {
        await this.send(shape, whole.batch, { ...call, token }, []);
        return true;
      } catch (error) {
        if (this.unfinished.get(token) === undefined) continue;
        if (evidenceOf(error) === 'outage') throw error;
        // As a cause, the error would let the engine blame these rows for the whole's silence.
        const detail = `the batch that these rows were cut from may be stored, and must be finished first (${describeError(error)})`;
        throw new SinkError('BUFFER_SINK_UNFINISHED', this.target, detail);
      }
    }
    return false;
  }

  private async send(
    shape: Shape,
    batch: Encoded,
    call: Call,
    rows: readonly unknown[],
  ): Promise<void> {
    const { token, once, signal } = call;
    const settings = {
      ...this.settingsOf(shape, once),
      // Without a token, the server would skip a batch that has the same rows as an earlier one.
      insert_deduplication_token: token || randomUUID(),
    };
    const list = batch.columns.length > 0 ? ` (${batch.columns.map(quoteName).join()})` : '';
    const query = `INSERT INTO ${sqlName(this.name)}${list} FORMAT JSONEachRow`;
    const { body } = batch;
    const queryId = randomUUID();
    const earlier = this.unfinished.get(token);
    if (once)
      this.unfinished.set(
        token,
        { batch, since: earlier?.since ?? performance.now() },
        body.length,
      );
    try {
      await this.calls.stoppable(
        call,
        () => run(this.client, query, { body, settings, signal, queryId }),
        () => this.kill(queryId),
      );
    } catch (error) {
      if (codeOf(error) !== undefined) this.shape = undefined;
      if (evidenceOf(error) === 'size') this.unfinished.delete(token);
      if (!mayBeRows(error)) throw error;
      throw await this.explain(error, batch, call, rows);
    }
    this.unfinished.delete(token);
    if (token !== '') this.stored.set(token, true);
  }

  /** Only an error that left nothing behind may lead to the batch being cut. */
  private async explain(
    error: Error,
    batch: Encoded,
    call: Call,
    rows: readonly unknown[],
  ): Promise<unknown> {
    const { table, dryRun } = await this.read(call);
    const isDistributed = table.engine === 'Distributed';
    const bad = isDistributed
      ? new Map<number, Error>()
      : await dryRun.afterRefusal(error, batch, call.signal);
    if (bad.size === 0 && (isDistributed || table.views.length > 0)) {
      const detail =
        'a view or a shard failed after rows may have been stored. The batch stays whole, and is finished once that is mended';
      return new SinkError('BUFFER_SINK_UNFINISHED', this.target, detail, { cause: error });
    }
    this.unfinished.delete(call.token);
    return bad.size === 0 ? error : refusal(rows, bad);
  }

  private settingsOf({ profile, risks }: Shape, once: boolean): ReturnType<typeof insertSettings> {
    try {
      if (once && risks.errors.length > 0) {
        const detail = `a batch that comes again would be stored twice. ${risks.errors.join('. ')}. Or set once: false`;
        throw new SinkError('BUFFER_SINK_SETUP', this.target, detail);
      }
      if (once) for (const warning of risks.warnings) this.warn(warning);
      return insertSettings(profile, this.target, once);
    } catch (error) {
      this.shape = undefined;
      throw error;
    }
  }

  private async read({ signal }: Call): Promise<Shape> {
    const catalogue = new Catalogue(this.client, signal);
    const table = await catalogue.table(this.name);
    if (table === undefined) {
      const hint = this.name.name.includes('.')
        ? '. For another database, pass { database, name }'
        : '';
      const detail = `the table does not exist, or the user has no grant on it${hint}`;
      throw new SinkError('BUFFER_SINK_SETUP', this.target, detail);
    }
    const profile = await catalogue.profile();
    const risks = await repeatRisks(catalogue, table);
    const settings = insertSettings(profile, this.target, false);
    const dryRun = await DryRun.prepare(this.client, table, settings, signal);
    return (this.shape = { table, profile, risks, dryRun, readAt: performance.now() });
  }

  /** The server goes on with an insert whose connection has closed. */
  private kill(queryId: string): Promise<void> {
    const query = `KILL QUERY WHERE query_id = ${quoteText(queryId)} SYNC FORMAT Null`;
    return run(this.client, query, { signal: AbortSignal.timeout(STOP_WAIT_MS), isQuiet: true });
  }

  private warn(text: string): void {
    if (!this.warned.has(text)) process.emitWarning(`${this.target}: ${text}.`);
    this.warned.add(text);
  }
}
