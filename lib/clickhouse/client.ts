// How statements reach ClickHouse, and what its errors mean.
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import type { Evidence } from '../core/model/errors/database-codes.js';
import { isObject, textOf } from '../core/model/errors/error-chain.js';
import { evidenceOf } from '../core/model/errors/evidence.js';
import { withFault } from '../sink/sink.error.js';

/** What `createClient` of `@clickhouse/client` returns. */
export interface ClickhouseClient {
  exec(params: { query: string }): Promise<{ stream: unknown }>;
}

export type Settings = Readonly<Record<string, string | number>>;

interface Request {
  /** The rows of an INSERT. */
  readonly body?: Buffer;
  readonly settings?: Settings;
  readonly signal?: AbortSignal;
  readonly queryId?: string;
  /** The client logs each error that it throws, which this prevents. */
  readonly isQuiet?: boolean;
}

/** Faults that no row can cause. What any other code means is found by trying the rows. */
const SERVER_FAULTS: readonly [string, Evidence, ...number[]][] = [
  ['the table or its database does not exist', 'outage', 60, 81],
  ['a column does not exist', 'outage', 16],
  ['the login was refused', 'outage', 192, 193, 194, 195, 516],
  ['permission was denied, or a setting may not be changed', 'outage', 164, 452, 497],
  ['the table is read-only', 'outage', 242, 733, 774],
  ['the disk is full', 'outage', 243],
  ['the server is short of memory', 'outage', 241],
  ['the table has too many parts that are not merged yet', 'outage', 252],
  ['the server is overloaded, or a quota is used up', 'outage', 201, 202, 203, 439, 574, 745],
  ['a lock was not granted in time', 'outage', 373, 384, 473],
  ['a replica, Keeper or the storage is not available', 'outage', 198, 225, 279, 285, 286, 499],
  ['the connection was lost', 'noAnswer', 32, 209, 210, 999, 1000],
  ['the statement timed out or was cancelled', 'noAnswer', 159, 236, 394, 735],
  ['the write was not confirmed', 'noAnswer', 319],
];

export const quoteName = (name: string): string => `\`${name.replace(/[`\\]/g, '\\$&')}\``;
export const quoteText = (value: string): string => `'${value.replace(/['\\]/g, '\\$&')}'`;

/** Resolves with the text of the answer. What it throws says what it means. */
async function send(client: ClickhouseClient, query: string, request: Request): Promise<string> {
  // The client does not look at a signal that has already aborted.
  request.signal?.throwIfAborted();
  const params = {
    query,
    ...(request.body !== undefined && { values: Readable.from([request.body]) }),
    clickhouse_settings: request.settings,
    abort_signal: request.signal,
    query_id: request.queryId,
    ignore_error_response: request.isQuiet,
  };
  try {
    return await text((await client.exec(params)).stream as Readable);
  } catch (error) {
    throw explained(error);
  }
}

/** Runs a statement that answers nothing, so that any text is an error. */
export async function run(
  client: ClickhouseClient,
  query: string,
  request: Request,
): Promise<void> {
  const answer = (await send(client, query, request)).trim();
  if (answer === '') return;
  const code = /\bCode: (\d+)/.exec(answer)?.[1];
  throw explained(Object.assign(new Error(answer), code && { name: 'ClickHouseError', code }));
}

export async function select<Row>(
  client: ClickhouseClient,
  query: string,
  request: Request,
): Promise<Row[]> {
  const answer = await send(client, `${query} FORMAT JSONEachRow`, request);
  return answer
    .split('\n')
    .filter((line) => line !== '')
    .map((line) => JSON.parse(line) as Row);
}

/** Whether ClickHouse itself has answered, with an error that a row may have caused. */
export function mayBeRows(error: unknown): error is Error {
  return codeOf(error) !== undefined && evidenceOf(error) === 'unknown';
}

export function codeOf(error: unknown): number | undefined {
  const code = textOf(error, 'code');
  return /^\d+$/.test(code) ? Number(code) : undefined;
}

function explained(error: unknown): unknown {
  if (!isObject(error)) return error;
  const code = codeOf(error);
  if (code !== undefined) {
    const [meaning, evidence] = SERVER_FAULTS.find((fault) => fault.includes(code)) ?? [];
    return meaning === undefined ? error : withFault(error, { meaning, evidence, blames: 'other' });
  }
  if (evidenceOf(error) !== 'unknown') return error;
  // The client gives its own timeout no code, and of a proxy's refusal it keeps only the page.
  return /\b(Entity|Payload|Content) Too Large\b/i.test(textOf(error, 'message'))
    ? withFault(error, { meaning: 'the batch is too large', blames: 'data', evidence: 'size' })
    : withFault(error, { meaning: 'no answer came', blames: 'other', evidence: 'noAnswer' });
}
