// Asks the server what it would make of some rows, with a SELECT that stores nothing.
//
// An insert names one bad row at most, and a materialized view fails only after the table has the
// rows, which can then be neither taken back nor sent in parts. A dry run has neither fault.
import { type Refusals, withFault } from '../sink/sink.error.js';
import { type Column, fullName, type Table, type View } from './catalogue.js';
import {
  type ClickhouseClient,
  codeOf,
  mayBeRows,
  quoteName,
  quoteText,
  run,
  select,
  type Settings,
} from './client.js';
import { type Encoded, linesOf } from './rows.js';

const ROWS = 'partitioned_buffer_rows';
const DENIED = [164, 452, 497];
/** A search goes by slices, so that it does not send the rest of the batch after each bad row. */
const SLICE = 500;
const MAX_RUNS = 250;
const DEFAULT_QUERY_SIZE = 262_144;

/** Keywords before a bracket, and the functions of a plain roll-up, which no value can make fail. */
const NEVER_FAILS = new RegExp(
  '^(SELECT|FROM|WHERE|HAVING|BY|AS|AND|OR|NOT|IN|if|multiIf|lower|upper|length|empty|notEmpty|' +
    '(count|sum|min|max|avg|any|anyLast|argMin|argMax|uniq\\w*?|quantiles?)(If)?(State|SimpleState)?|' +
    'to(StartOf\\w+|Interval\\w+|YYYYMM|YYYYMMDD|Monday|Hour|Year|Month|String))$',
  'i',
);

export class DryRun {
  /** Each gives one number, and fails if the table refuses a row. */
  private readonly ofTable: string[];
  /** The same for the views that a row could make fail, and for the tables that they feed. */
  private readonly ofViews: string[] = [];
  /** The views that could fail and cannot be tried. */
  readonly blindSpots: string[] = [];
  isAvailable = true;

  private constructor(
    private readonly client: ClickhouseClient,
    private readonly table: Table,
    private readonly settings: Settings,
  ) {
    this.ofTable = [storing(table, ROWS), storing(table.shard, ROWS)].filter((sql) => sql !== '');
  }

  static async prepare(
    client: ClickhouseClient,
    table: Table,
    settings: Settings,
    signal: AbortSignal | undefined,
  ): Promise<DryRun> {
    const dryRun = new DryRun(client, table, settings);
    await dryRun.addViews(table, ROWS, signal);
    return dryRun;
  }

  /** The rows that would fail in a view, or sooner. It asks nothing if no view can fail. */
  async beforeInsert(batch: Encoded, signal?: AbortSignal): Promise<Refusals> {
    const isNeeded = this.ofViews.length > 0 || this.table.engine === 'Distributed';
    const queries = [...this.ofTable, ...this.ofViews];
    if (!isNeeded || !this.isAvailable) return new Map();
    const lines = linesOf(batch);
    try {
      await this.run(queries, lines, signal);
      return new Map();
    } catch (error) {
      if (!(await this.isRowsFault(error, queries, signal))) return new Map();
      const bad = await this.search(queries, lines, signal);
      // Only the rows together fail, as in a sum that overflows.
      if (bad.size === 0) throw blameRows(error as Error);
      return bad;
    }
  }

  /** The rows for which the table itself has refused an insert, which then stored nothing. */
  async afterRefusal(error: Error, batch: Encoded, signal?: AbortSignal): Promise<Refusals> {
    const lines = linesOf(batch);
    if (await this.isRowsFault(error, this.ofTable, signal)) {
      return this.search(this.ofTable, lines, signal);
    }
    const index = namedRow(error, lines);
    return new Map(index === undefined ? [] : [[index, blameRows(error)]]);
  }

  /** Whether the same run passes without rows. If not, dry runs are of no use with this table. */
  private async isRowsFault(
    error: unknown,
    queries: readonly string[],
    signal?: AbortSignal,
  ): Promise<boolean> {
    if (!isUnfit(error)) throw error;
    this.isAvailable &&= mayBeRows(error);
    if (!this.isAvailable) return false;
    try {
      await this.run(queries, [], signal);
      return true;
    } catch (failure) {
      if (!isUnfit(failure)) throw failure;
      return (this.isAvailable = false);
    }
  }

  /** It may stop early. Those that it leaves are found when the rest comes again. */
  private async search(
    queries: readonly string[],
    lines: readonly string[],
    signal?: AbortSignal,
  ): Promise<Refusals> {
    const bad: Refusals = new Map();
    let runs = 0;
    const within = async (start: number, end: number): Promise<void> => {
      if (start >= end || (runs++ >= MAX_RUNS && bad.size > 0)) return;
      const slice = lines.slice(start, end);
      try {
        await this.run(queries, slice, signal);
      } catch (error) {
        if (!mayBeRows(error)) throw error;
        const named = slice.length === 1 ? 0 : namedRow(error, slice);
        if (named === undefined) {
          await within(start, (start + end) >> 1);
          return within((start + end) >> 1, end);
        }
        bad.set(start + named, blameRows(error));
        // Those before it were read, but no constraint or view has seen them.
        if (queries.length > 1 || this.table.checks.length > 0) await within(start, start + named);
        await within(start + named + 1, end);
      }
    };
    for (let start = 0; start < lines.length; start += SLICE) {
      await within(start, Math.min(start + SLICE, lines.length));
    }
    return bad;
  }

  private run(
    queries: readonly string[],
    lines: readonly string[],
    signal?: AbortSignal,
  ): Promise<void> {
    const query = `${this.withRows(lines)} SELECT * FROM (${queries.join(' UNION ALL ')}) FORMAT Null`;
    const settings = {
      ...this.settings,
      max_query_size: Buffer.byteLength(query) + DEFAULT_QUERY_SIZE,
      empty_result_for_aggregation_by_empty_set: 1,
    };
    return run(this.client, query, { settings, signal, isQuiet: true });
  }

  private withRows(lines: readonly string[]): string {
    const structure = this.table.columns.map(
      ({ name, type, fallback }) =>
        `${quoteName(name)} ${type}${fallback && ` DEFAULT ${fallback}`}`,
    );
    // In base64, nothing that a row holds can be read as SQL.
    const data = Buffer.from(lines.join('\n') || '{}').toString('base64');
    const rows = `format(JSONEachRow, ${quoteText(structure.join())}, base64Decode('${data}'))`;
    // The function fails if it is given no row.
    return `WITH ${ROWS} AS (SELECT * FROM ${rows}${lines.length === 0 ? ' LIMIT 0' : ''})`;
  }

  /** `rows` is what the table would get, as something to select from. */
  private async addViews(table: Table, rows: string, signal?: AbortSignal): Promise<void> {
    if (table.shard !== undefined) await this.addViews(table.shard, rows, signal);
    for (const view of table.views) {
      const { target } = view;
      const query = readingFrom(view, table, rows);
      const given = query === undefined ? undefined : await this.describe(query, signal);
      if (target === undefined || given === undefined) {
        if (target === undefined || mayFail(view, table)) this.blindSpots.push(fullName(view));
        continue;
      }
      const typeOf = (name: string): string | undefined =>
        given.find((each) => each.name === name)?.type;
      const values = target.columns.map(({ name, type, fallback }) => {
        const value = typeOf(name) ? quoteName(name) : fallback;
        const sql = value
          ? `CAST(${value}, ${quoteText(type)})`
          : `defaultValueOfTypeName(${quoteText(type)})`;
        return `${sql} AS ${quoteName(name)}`;
      });
      const output = `(SELECT ${values.join()} FROM (${query}))`;
      const mayRefuse =
        target.checks.length > 0 ||
        target.columns.some(({ name, type }) => mayNotFit(typeOf(name) ?? type, type));
      if (mayRefuse || mayFail(view, table)) this.ofViews.push(storing(target, output));
      await this.addViews(target, output, signal);
    }
  }

  private async describe(query: string, signal?: AbortSignal): Promise<Column[] | undefined> {
    try {
      const sql = `DESCRIBE (${this.withRows([])} SELECT * FROM (${query}))`;
      return await select<Column>(this.client, sql, { signal });
    } catch (error) {
      if (!isUnfit(error)) throw error;
      return undefined;
    }
  }
}

/** A query that computes all that the table would, to store these rows. */
function storing(table: Table | undefined, rows: string): string {
  if (table === undefined) return '';
  const checks = table.checks.map(
    (check) => `throwIf(NOT ifNull(${check}, 0), ${quoteText(`A row breaks CHECK ${check}`)})`,
  );
  const values = ['*', ...checks, table.partitionKey].filter((value) => value !== '');
  return `SELECT sum(byteSize(${values.join()})) FROM ${rows}`;
}

/** The view's query with `rows` in place of its table, which the server spells with its database. */
function readingFrom({ query }: View, table: Table, rows: string): string | undefined {
  const spelled = (name: string): string =>
    `(?:${[name, quoteName(name)].map((each) => each.replace(/[^\w]/g, '\\$&')).join('|')})`;
  const name = `${spelled(table.database)}\\.${spelled(table.name)}`;
  const places = new RegExp(String.raw`'(?:[^'\\]|\\.)*'|(?<![\w.])${name}(?!\w)(\.| AS )?`, 'g');
  let isFound = false;
  const rewritten = query.replace(places, (match, next: string | undefined) => {
    if (match.startsWith("'")) return match;
    if (next === '.') return `${quoteName(table.name)}.`;
    isFound = true;
    return `${rows}${next ?? ` AS ${quoteName(table.name)}`}`;
  });
  return isFound ? rewritten : undefined;
}

function mayFail({ query }: View, { columns }: Table): boolean {
  const isTime = (name: string): boolean =>
    columns.some((column) => column.name === name && column.type.startsWith('Date'));
  const bare = query
    .replace(/'(?:[^'\\]|\\.)*'/g, "''")
    .replace(/\btoDate(?:Time)?\((\w+)\)/g, (call, name: string) => (isTime(name) ? name : call));
  const called = [...bare.matchAll(/(\w+) ?\(/g)];
  return /[%/]|JOIN/.test(bare) || called.some(([, name]) => !NEVER_FAILS.test(name!));
}

function mayNotFit(from: string, to: string): boolean {
  const bare = (type: string): string =>
    type.replace(/^(?:LowCardinality\(|SimpleAggregateFunction\(\w+, )(.*)\)$/, '$1');
  const isPlain = (type: string): boolean => /^(U?Int\d+|Date)/.test(bare(type));
  return bare(from) !== bare(to) && !(isPlain(from) && (isPlain(to) || to.startsWith('Float')));
}

/** Whether the server has refused the query or its rows, and not failed by itself. */
function isUnfit(error: unknown): boolean {
  return mayBeRows(error) || DENIED.includes(codeOf(error) ?? 0);
}

/** The index of the row that could not be read. A message quotes rows, so they must not say one. */
function namedRow({ message }: Error, lines: readonly string[]): number | undefined {
  const row = Number(/\(at row (\d+)\)/.exec(message)?.[1]);
  const isSure = row >= 1 && row <= lines.length && !lines.some((line) => line.includes('at row'));
  return isSure ? row - 1 : undefined;
}

function blameRows(error: Error): Error {
  return withFault(error, {
    meaning: 'the table or one of its views refuses a row',
    blames: 'data',
  });
}
