// The kinds of client, and how a statement gets a connection from each, and is stopped on it.
//
//   client                    connection            at an abort              if it is read-only
//   pg Pool, DataSource       taken, given back     cancelled, then closed   closed; the next is tried
//   pg Client, transaction    the caller's          cancelled                stays
//   postgres.js               its own               cancelled                all are opened anew
//   any other                 unknown               nothing here             stays
//
// What cannot be stopped here, caller.ts stops through the server.
import { connect as connectSocket, type Socket } from 'node:net';
import { fieldOf, isObject, textOf } from '../core/model/errors/error-chain.js';
import { hasMethods } from '../flow/options/checks.js';
import { explain, READ_ONLY, sqlStateOf } from './errors.js';

/**
 * What runs a statement whose parameters are `$1`, `$2` and so on, and resolves with its rows or
 * with `{ rows }`: a `pg` pool or client, PGlite, a TypeORM `DataSource` or manager, postgres.js's
 * `sql`, or a function.
 */
export type PostgresClient =
  | { query(sql: string, values: string[]): PromiseLike<unknown> }
  | { unsafe(sql: string, values: string[]): PromiseLike<unknown> }
  | ((sql: string, values: string[]) => PromiseLike<unknown>);

export interface Statement {
  readonly sql: string;
  readonly values: string[];
}

/** How long a statement has to obey a cancel, before its connection is taken for silent. */
export const GRACE_MS = 1000;
/** The server ignores a cancel that arrives ahead of its statement. */
const CANCEL_EVERY_MS = 250;
/** The classes of error that are about the connection, its session or its server. */
const OF_CONNECTION = /^($|08|0A|25|26|28|3D|53|57|58|XX)/;

/** What is used of a `pg` Client. Its private members may be absent in another version. */
interface PgClient {
  readonly host?: string;
  readonly port?: number;
  readonly processID?: number;
  readonly secretKey?: number;
  readonly connection?: { readonly stream?: Socket & { readonly _parent?: Socket | null } };
  query(sql: string, values: string[]): PromiseLike<unknown>;
  on(event: 'error', listener: () => void): unknown;
  off(event: 'error', listener: () => void): unknown;
  end(): PromiseLike<unknown>;
}

interface PgPool {
  readonly totalCount: number;
  readonly _clients?: readonly PgClient[];
  connect(): Promise<PgClient & { release(): void }>;
}

interface QueryRunner {
  connect(): Promise<PgClient>;
  release(): Promise<void>;
}

interface DataSource {
  readonly driver: { readonly master: PgPool };
  createQueryRunner(): QueryRunner;
  query(sql: string, values: string[], runner: QueryRunner): Promise<unknown>;
}

/** A connection that is out of its pool. */
interface Taken {
  readonly connection: PgClient;
  send(statement: Statement): PromiseLike<unknown>;
  release(): unknown;
}

interface Pool {
  readonly pg: PgPool;
  take(): Promise<Taken>;
}

export function isClient(value: unknown): value is PostgresClient {
  return typeof value === 'function' || hasMethods(value, 'query') || hasMethods(value, 'unsafe');
}

/** The schema that an ORM was told its tables are in. */
export function schemaOf(client: PostgresClient): string | undefined {
  return textOf(fieldOf(dataSourceOf(client), 'options'), 'schema') || undefined;
}

/** Whether `execute` itself stops a statement at an abort. */
export function canStop(client: PostgresClient): boolean {
  return isPostgresJs(client) || (poolOf(client) ?? heldBy(client)) !== undefined;
}

/**
 * Runs a statement. An abort stops it where the client allows, but the promise settles only when
 * the statement has let go of its connection, which may be never.
 */
export async function execute(
  client: PostgresClient,
  statement: Statement,
  signal?: AbortSignal,
): Promise<unknown> {
  signal?.throwIfAborted();
  try {
    const pool = poolOf(client);
    if (pool !== undefined) return await onPool(pool, statement, signal);
    if (isPostgresJs(client)) return await onPostgresJs(client, statement, signal);
    const connection = heldBy(client);
    if (connection !== undefined) return await onHeld(client, connection, statement, signal);
    return await send(client, statement);
  } catch (error) {
    if (sqlStateOf(error) !== READ_ONLY) throw error;
    const meaning =
      'the database is read-only; after a failover, the client must connect to the new primary';
    throw explain(error, { meaning });
  }
}

/** Hands a statement to the client, and leaves the rest to it. */
export function send(client: PostgresClient, { sql, values }: Statement): PromiseLike<unknown> {
  if ('query' in client && hasMethods(client, 'query')) return client.query(sql, values);
  if ('unsafe' in client && hasMethods(client, 'unsafe')) return client.unsafe(sql, values);
  return (client as Extract<PostgresClient, CallableFunction>)(sql, values);
}

// Telling the kinds apart

/** Whether `query` is that of the class that has `member`. One that the user replaced must run. */
function hasOriginalQuery(client: unknown, member: string): boolean {
  let owner = client;
  while (isObject(owner) && !Object.hasOwn(owner, 'query')) owner = Object.getPrototypeOf(owner);
  return isObject(owner) && owner !== client && Object.hasOwn(owner, member);
}

function dataSourceOf(client: unknown): unknown {
  // TypeORM 0.3 has the second name.
  const source = hasMethods(client, 'createQueryRunner')
    ? client
    : (fieldOf(client, 'dataSource') ?? fieldOf(client, 'connection'));
  return hasMethods(source, 'createQueryRunner') ? source : undefined;
}

function poolOf(client: PostgresClient): Pool | undefined {
  if (hasOriginalQuery(client, 'totalCount')) return pgPool(client as unknown as PgPool);
  const source = dataSourceOf(client);
  const isManager =
    hasOriginalQuery(client, 'getRepository') && fieldOf(client, 'queryRunner') === undefined;
  const isPooled =
    (client === source || isManager) &&
    hasOriginalQuery(source, 'createQueryRunner') &&
    typeof fieldOf(fieldOf(fieldOf(source, 'driver'), 'master'), 'totalCount') === 'number';
  return isPooled ? typeormPool(source as DataSource) : undefined;
}

function pgPool(pg: PgPool): Pool {
  const take = async (): Promise<Taken> => {
    const connection = await pg.connect();
    return {
      connection,
      send: (statement) => send(connection, statement),
      release: () => connection.release(),
    };
  };
  return { pg, take };
}

/** Through a query runner, so that TypeORM logs the statement and wraps its error. */
function typeormPool(source: DataSource): Pool {
  const take = async (): Promise<Taken> => {
    const runner = source.createQueryRunner();
    return {
      connection: await runner.connect(),
      send: ({ sql, values }) => source.query(sql, values, runner),
      release: () => runner.release(),
    };
  };
  return { pg: source.driver.master, take };
}

/** The one `pg` connection that a client stands for, as a transaction's does. */
function heldBy(client: PostgresClient): PgClient | undefined {
  const runner = fieldOf(client, 'queryRunner') ?? client;
  const connection = fieldOf(runner, 'databaseConnection') ?? client;
  return typeof fieldOf(connection, 'processID') === 'number'
    ? (connection as PgClient)
    : undefined;
}

function isPostgresJs(client: PostgresClient): boolean {
  return hasMethods(client, 'unsafe') && !hasMethods(client, 'query');
}

// Running on each kind

async function onPool(pool: Pool, statement: Statement, signal?: AbortSignal): Promise<unknown> {
  // After a failover each open connection may lead to the old primary, but a new one need not.
  for (let stale = pool.pg.totalCount; ; stale--) {
    try {
      return await onTaken(await take(pool, signal), statement, signal);
    } catch (error) {
      if (stale <= 0 || sqlStateOf(error) !== READ_ONLY) throw error;
    }
  }
}

function take(pool: Pool, signal?: AbortSignal): Promise<Taken> {
  const newest = pool.pg._clients?.at(-1);
  const taking = pool.take();
  // A connection that is opened to a silent server would keep its place in the pool for ever.
  const opened = pool.pg._clients?.at(-1);
  if (opened === newest) return taking;
  return stoppable(taking, signal, { close: () => opened?.connection?.stream?.destroy() });
}

/** `pool.query` would close the connection after any error, a refused row included. */
async function onTaken(taken: Taken, statement: Statement, signal?: AbortSignal): Promise<unknown> {
  const { connection } = taken;
  // The statement is rejected with the same error.
  connection.on('error', ignore);
  let isSent = false;
  let isSound = true;
  try {
    signal?.throwIfAborted();
    isSent = true;
    return await stoppable(taken.send(statement), signal, {
      cancel: () => requestCancel(connection),
      close: () => reset(connection),
    });
  } catch (error) {
    const state = sqlStateOf(error);
    isSound = !OF_CONNECTION.test(state);
    // The client gave up by itself, as after its `query_timeout`, and the server has not.
    if (state === '' && !signal?.aborted) requestCancel(connection);
    throw error;
  } finally {
    // A cancel that is still on its way must not meet the connection's next user.
    if (isSent && (!isSound || signal?.aborted)) connection.end().then(ignore, ignore);
    else connection.off('error', ignore);
    await taken.release();
  }
}

function onHeld(
  client: PostgresClient,
  connection: PgClient,
  statement: Statement,
  signal?: AbortSignal,
): Promise<unknown> {
  // Another statement of the user's may be ahead of ours.
  const isRunning = (): boolean => {
    const active = fieldOf(
      connection,
      '_activeQuery' in connection ? '_activeQuery' : 'activeQuery',
    );
    return fieldOf(active, 'text') === statement.sql;
  };
  return stoppable(send(client, statement), signal, {
    cancel: () => isRunning() && requestCancel(connection),
    // The ROLLBACK that follows would wait too, and the pool would never get its connection back.
    close: () => isRunning() && isInPooledTransaction(connection) && reset(connection),
  });
}

function isInPooledTransaction(connection: PgClient): boolean {
  return hasMethods(connection, 'release') && fieldOf(connection, '_txStatus') === 'T';
}

async function onPostgresJs(
  sql: PostgresClient,
  statement: Statement,
  signal?: AbortSignal,
): Promise<unknown> {
  const query = send(sql, statement);
  let isCancelled = false;
  const cancel = (): void => {
    if (isCancelled) return;
    isCancelled = true;
    // Version 3's `cancel` drops the promise of its `canceller`, whose rejection ends the process.
    const method = fieldOf(query, 'canceller') ?? fieldOf(query, 'cancel');
    if (typeof method !== 'function') return;
    Promise.resolve(method.call(query, query)).catch(ignore);
  };
  try {
    return await stoppable(query, signal, { cancel });
  } catch (error) {
    // Each connection closes once it is idle. Bun's client has no `CLOSE`, and would stay closed.
    if (sqlStateOf(error) === READ_ONLY && 'CLOSE' in sql && hasMethods(sql, 'close')) {
      (sql as unknown as { close(): Promise<unknown> }).close().catch(ignore);
    }
    throw error;
  }
}

// Stopping

/** Waits for `work`. From an abort on it calls `cancel` again and again, and in the end `close`. */
async function stoppable<Result>(
  work: PromiseLike<Result>,
  signal: AbortSignal | undefined,
  { cancel = ignore, close = ignore }: { cancel?: () => unknown; close?: () => unknown },
): Promise<Result> {
  let timer: NodeJS.Timeout | undefined;
  let waitedMs = 0;
  const stop = (): void => {
    if (waitedMs >= GRACE_MS) return void close();
    cancel();
    waitedMs += CANCEL_EVERY_MS;
    timer = setTimeout(stop, CANCEL_EVERY_MS);
  };
  signal?.addEventListener('abort', stop);
  try {
    return await work;
  } finally {
    signal?.removeEventListener('abort', stop);
    clearTimeout(timer);
  }
}

const CANCEL_REQUEST = 80_877_102;

/** The protocol's own cancel. It needs no connection of the pool, and a pooler passes it on. */
function requestCancel({ host, port, processID, secretKey, connection }: PgClient): void {
  if (typeof processID !== 'number' || typeof secretKey !== 'number') return;
  // The host's name may lead to another server by now.
  const { remoteAddress, remotePort, destroyed } = connection?.stream ?? {};
  if (destroyed) return;
  let socket: Socket;
  if (remoteAddress && remotePort) socket = connectSocket(remotePort, remoteAddress);
  else if (host?.startsWith('/')) socket = connectSocket(`${host}/.s.PGSQL.${port}`);
  else return;
  const request = Buffer.alloc(16);
  [request.length, CANCEL_REQUEST, processID, secretKey].forEach((word, index) =>
    request.writeInt32BE(word | 0, index * 4),
  );
  socket.on('error', ignore).setTimeout(GRACE_MS, () => socket.destroy());
  socket.resume().write(request);
}

/** After a plain close, the system would go on sending what the server has not yet received. */
function reset(connection: PgClient): void {
  const stream = connection.connection?.stream;
  connection.on('error', ignore);
  try {
    (stream?._parent ?? stream)?.resetAndDestroy();
  } catch {
    // It is no TCP socket.
  }
  connection.end().then(ignore, ignore);
}

function ignore(): void {}
