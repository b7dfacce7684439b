// What the server says of a table and of the views that it feeds, and whether a repeat is safe there.
import { SinkError } from '../sink/sink.error.js';
import { type ClickhouseClient, quoteName, quoteText, select, type Settings } from './client.js';

export interface TableName {
  /** Absent for the client's own. */
  readonly database?: string;
  readonly name: string;
}

export interface Column {
  readonly name: string;
  readonly type: string;
  readonly isComputed: boolean;
  /** The expression of its default or computed value, or ''. */
  readonly fallback: string;
}

export interface Table extends Required<TableName> {
  readonly engine: string;
  /** The engine with its arguments, keys and settings. */
  readonly engineClause: string;
  readonly columns: readonly Column[];
  /** The expressions of its CHECK constraints. */
  readonly checks: readonly string[];
  readonly partitionKey: string;
  readonly views: readonly View[];
  /** For a Distributed table: the one behind it, if this server has it. */
  readonly shard?: Table;
}

export interface View extends Required<TableName> {
  readonly query: string;
  /** Absent if the user may not see it. */
  readonly target?: Table;
}

/** The settings that this version has, and those of them that the user may not change. */
export type Profile = ReadonlyMap<string, { value: string; isFixed: boolean }>;

/** What exactly once rests on. */
const ONCE_SETTINGS = {
  insert_deduplicate: 1,
  deduplicate_insert: 'enable',
  deduplicate_blocks_in_dependent_materialized_views: 1,
  // Queued inserts are joined with others', and share their fate.
  async_insert: 0,
  insert_distributed_sync: 1,
};

/** With any other value, rows or their errors would be lost in silence. */
const STRICT_SETTINGS = {
  wait_for_async_insert: 1,
  materialized_views_ignore_errors: 0,
  input_format_allow_errors_num: 0,
  input_format_allow_errors_ratio: 0,
  input_format_defaults_for_omitted_fields: 1,
};

const BLOCK_ROWS = 2 ** 20;
const HELPFUL_SETTINGS = {
  date_time_input_format: 'best_effort',
  max_partitions_per_insert_block: 0,
  // A batch is one block, which the table checks whole before it stores any of it.
  max_insert_block_size: BLOCK_ROWS,
  min_insert_block_size_rows: BLOCK_ROWS,
  input_format_parallel_parsing: 0,
  // Headers that are sent early say 200, whatever comes after them.
  send_progress_in_http_headers: 0,
};

const GOOD_WINDOW = 10_000;
const SMALL_WINDOW = 1000;
const NAME = String.raw`(?:\w+|\x60(?:[^\x60\\]|\\.)+\x60)`;
const CHECK = new RegExp(String.raw`^ {4}CONSTRAINT ${NAME} CHECK (.+?),?$`, 'gm');
const VIEW_TARGET = new RegExp(
  String.raw`^CREATE MATERIALIZED VIEW ${NAME}\.${NAME} TO (${NAME})\.(${NAME})`,
);

export function fullName({ database, name }: TableName): string {
  return [database, name]
    .filter((part) => part !== undefined)
    .map((part) => (/^[a-z_]\w*$/i.test(part) ? part : quoteName(part)))
    .join('.');
}

export function sqlName({ database, name }: TableName): string {
  return database === undefined ? quoteName(name) : `${quoteName(database)}.${quoteName(name)}`;
}

interface TableRow {
  readonly database: string;
  readonly name: string;
  readonly uuid: string;
  readonly engine: string;
  readonly engine_full: string;
  readonly partition_key: string;
  readonly as_select: string;
  readonly statement: string;
  readonly views: [string, string][];
}

/** Reads the system tables, of which a user sees the rows that their grants cover. */
export class Catalogue {
  constructor(
    private readonly client: ClickhouseClient,
    private readonly signal: AbortSignal | undefined,
  ) {}

  async table(name: TableName, depth = 0): Promise<Table | undefined> {
    const row = await this.row(name);
    // Views can feed each other in a circle.
    if (row === undefined || depth > 8) return undefined;
    const columns = await this.select<{ name: string; type: string; kind: string; sql: string }>(
      `SELECT name, type, default_kind AS kind, default_expression AS sql FROM system.columns
      WHERE database = ${quoteText(row.database)} AND table = ${quoteText(row.name)} ORDER BY position`,
    );
    const views: View[] = [];
    for (const [database, view] of row.views) {
      views.push(await this.view({ database, name: view }, depth));
    }
    const behind = /^Distributed\('[^']*', '([^']*)', '([^']*)'/.exec(row.engine_full);
    return {
      database: row.database,
      name: row.name,
      engine: row.engine,
      engineClause: row.engine_full,
      partitionKey: row.partition_key,
      checks: [...row.statement.matchAll(CHECK)].map(([, check]) => check!),
      columns: columns.map(({ name, type, kind, sql }) => ({
        name,
        type,
        isComputed: kind === 'MATERIALIZED' || kind === 'ALIAS',
        fallback: sql,
      })),
      views,
      shard: behind
        ? await this.table({ database: behind[1] || row.database, name: behind[2]! }, depth + 1)
        : undefined,
    };
  }

  async profile(): Promise<Profile> {
    const names = Object.keys({ ...ONCE_SETTINGS, ...STRICT_SETTINGS, ...HELPFUL_SETTINGS });
    const rows = await this.select<{ name: string; value: string; readonly: number }>(
      `SELECT name, value, readonly FROM system.settings WHERE name IN (${names.map(quoteText).join()})`,
    );
    return new Map(rows.map((row) => [row.name, { ...row, isFixed: row.readonly !== 0 }]));
  }

  /** How many inserts a MergeTree remembers. Undefined if the server's default cannot be read. */
  async window(table: Table): Promise<number | undefined> {
    const setting = windowSetting(table);
    const own = new RegExp(String.raw`\b${setting} = '?(\d+)`).exec(table.engineClause);
    if (own !== null) return Number(own[1]);
    const isReplicated = !setting.startsWith('non_');
    const defaults = `system.${isReplicated ? 'replicated_' : ''}merge_tree_settings`;
    try {
      const query = `SELECT value FROM ${defaults} WHERE name = '${setting}'`;
      return Number((await this.select<{ value: string }>(query))[0]?.value);
    } catch (error) {
      if (!/^\d+$/.test(String((error as { code?: unknown }).code))) throw error;
      return isReplicated ? undefined : 0;
    }
  }

  private async view(name: Required<TableName>, depth: number): Promise<View> {
    const row = await this.row(name);
    if (row === undefined) return { ...name, query: '' };
    const [, database, table] = (VIEW_TARGET.exec(row.statement) ?? []).map((part) =>
      part.startsWith('`') ? part.slice(1, -1).replace(/\\(.)/g, '$1') : part,
    );
    // A view without TO has a hidden table. Where its uuid is not given, only this name is certain.
    const hidden = /^[0-]+$/.test(row.uuid) ? `.inner.${row.name}` : `.inner_id.${row.uuid}`;
    const target = { database: database ?? row.database, name: table ?? hidden };
    return { ...name, query: row.as_select, target: await this.table(target, depth + 1) };
  }

  private async row({ database, name }: TableName): Promise<TableRow | undefined> {
    const rows = await this.select<TableRow>(
      `SELECT database, name, uuid, engine, engine_full, partition_key, as_select,
        if(create_table_query = '', '', formatQuery(create_table_query)) AS statement,
        arrayMap((d, t) -> [d, t], dependencies_database, dependencies_table) AS views
      FROM system.tables WHERE name = ${quoteText(name)}
        AND database = ${database === undefined ? 'currentDatabase()' : quoteText(database)}`,
    );
    return rows[0];
  }

  private select<Row>(query: string): Promise<Row[]> {
    return select(this.client, query, { signal: this.signal });
  }
}

function windowSetting({ engine }: Table): string {
  return `${/^(Replicated|Shared)/.test(engine) ? '' : 'non_'}replicated_deduplication_window`;
}

/** The settings of an insert. It throws if the user is held to a value that breaks a promise. */
export function insertSettings(profile: Profile, target: string, once: boolean): Settings {
  const needed = { ...STRICT_SETTINGS, ...(once && ONCE_SETTINGS) };
  const settings: Record<string, string | number> = {};
  for (const [name, value] of Object.entries({ ...HELPFUL_SETTINGS, ...needed })) {
    const present = profile.get(name);
    if (present === undefined) continue;
    if (!present.isFixed) settings[name] = value;
    else if (name in needed && present.value !== String(value)) {
      const detail = `its user may not change ${name}. Run ALTER USER <user> MODIFY SETTINGS ${name} = ${quoteText(String(value))} WRITABLE`;
      throw new SinkError('BUFFER_SINK_SETUP', target, detail);
    }
  }
  return settings;
}

/** What would store a repeated batch twice, here or further on: always, or only at times. */
export async function repeatRisks(
  catalogue: Catalogue,
  table: Table,
  risks = { errors: [] as string[], warnings: [] as string[] },
): Promise<typeof risks> {
  const name = fullName(table);
  if (table.engine.endsWith('MergeTree')) {
    const window = (await catalogue.window(table)) ?? GOOD_WINDOW;
    const mend = `ALTER TABLE ${name} MODIFY SETTING ${windowSetting(table)} = ${GOOD_WINDOW}`;
    if (window === 0) risks.errors.push(`${name} does not remember its inserts; run ${mend}`);
    else if (window < SMALL_WINDOW) {
      risks.warnings.push(
        `${name} remembers only ${window} parts, so a batch that comes again may be stored twice; run ${mend}`,
      );
    }
  } else if (table.engine === 'Distributed') {
    if (/\b(rand|generateUUID|now)\w*\(/.test(table.engineClause)) {
      risks.errors.push(`${name} may send a repeat to another shard; shard it by a column's hash`);
    }
    if (table.shard !== undefined) await repeatRisks(catalogue, table.shard, risks);
  } else if (table.engine !== 'Null') {
    risks.errors.push(
      `${name} has the engine ${table.engine}, and only a MergeTree knows a repeat`,
    );
  }
  for (const view of table.views) {
    if (view.target !== undefined) await repeatRisks(catalogue, view.target, risks);
    else {
      risks.warnings.push(
        `the table of the view ${fullName(view)} cannot be seen, so it may get a batch twice; run GRANT SHOW ON ${quoteName(view.database)}.* TO <user>`,
      );
    }
  }
  return risks;
}
