import { fieldOf } from '../core/model/errors/error-chain.js';
import { hasMethods } from '../flow/options/checks.js';
import { PostgresTableError } from './postgres-table.error.js';

/**
 * Runs a statement with `$1` parameters, and resolves with its rows or with `{ rows }`: a `pg`
 * pool or client, PGlite, a TypeORM `DataSource` or manager, or a function.
 */
export type PostgresClient =
  | { query(sql: string, values: string[]): PromiseLike<unknown> }
  | ((sql: string, values: string[]) => PromiseLike<unknown>);

export interface Statement {
  readonly sql: string;
  readonly values: string[];
}

export function send(client: PostgresClient, { sql, values }: Statement): PromiseLike<unknown> {
  if (typeof client === 'function' && !hasMethods(client, 'query')) return client(sql, values);
  return (client as Extract<PostgresClient, { query: unknown }>).query(sql, values);
}

/** Runs a statement that gives one text named `answer`, which every client passes on unchanged. */
export async function ask(
  client: PostgresClient,
  statement: Statement,
  table: string,
): Promise<string> {
  const result = await send(client, statement);
  const rows = Array.isArray(result) ? result : fieldOf(result, 'rows');
  const answer = fieldOf(fieldOf(rows, 0), 'answer');
  if (typeof answer === 'string') return answer;
  const detail = 'client must resolve with the rows of the statement as objects, or with { rows }';
  throw new PostgresTableError('BUFFER_POSTGRES_CLIENT', table, detail);
}
