// The part of the driver that the sink uses, and its errors as the engine needs them.
import { fieldOf, isObject } from '../core/model/errors/error-chain.js';
import { evidenceOf, isDataError } from '../core/model/errors/evidence.js';
import { findFault } from '../core/model/errors/fault-of.js';
import { refusal, type Refusals, withFault } from '../sink/sink.error.js';

export type Document = Record<string, unknown>;

interface Cursor {
  toArray(): Promise<Document[]>;
}

export interface Collection {
  readonly client: Client;
  readonly dbName: string;
  readonly collectionName: string;
  readonly writeConcern?: { readonly w?: number | string };
  insertOne(document: Document, options: object): Promise<unknown>;
  insertMany(documents: Document[], options: object): Promise<unknown>;
  bulkWrite(operations: Document[], options: object): Promise<unknown>;
  deleteMany(filter: Document, options: object): Promise<unknown>;
  find(filter: Document, options: object): Cursor;
  listIndexes(options: object): Cursor;
  createIndex(keys: Document, options: object): Promise<unknown>;
}

export interface Client {
  readonly options: { readonly pkFactory: { createPk(): object } };
  db(name: string): {
    collection(name: string, options?: object): Collection;
    command(command: Document, options?: object): Promise<Document>;
    listCollections(filter: Document, options: object): Cursor;
  };
  startSession(): Session;
}

interface Session {
  readonly id: unknown;
  withTransaction(work: () => Promise<void>, options: object): Promise<unknown>;
  abortTransaction(): Promise<unknown>;
  endSession(): Promise<unknown>;
}

/** Given to each command of a call. */
export interface Scope {
  readonly session: Session;
  readonly signal: AbortSignal | undefined;
}

/** What was just written may not have reached a secondary. */
export const FROM_PRIMARY = { readPreference: 'primary', readConcern: { level: 'local' } };

interface WriteError {
  readonly index: number;
  readonly code: number;
  readonly errmsg?: string;
  readonly errInfo?: unknown;
}

/** Resolves with the operations that the server refused, by index. Any other failure is thrown. */
export async function refusedIn(bulk: Promise<unknown>): Promise<Refusals> {
  try {
    await bulk;
    return new Map();
  } catch (error) {
    const result = fieldOf(error, 'result') as
      { getWriteConcernError?(): WriteError | undefined } | undefined;
    // Until the write is confirmed, not even a duplicate is certain.
    const unconfirmed = result?.getWriteConcernError?.();
    if (unconfirmed !== undefined) throw serverError(unconfirmed, 'MongoWriteConcernError');
    const refused = [fieldOf(error, 'writeErrors') ?? []].flat() as WriteError[];
    if (refused.length === 0) throw error;
    return new Map(refused.map((each) => [each.index, serverError(each, 'MongoServerError')]));
  }
}

function serverError({ code, errmsg, errInfo }: WriteError, name: string): Error {
  return Object.assign(new Error(errmsg), { name, code }, isObject(errInfo) && { errInfo });
}

/** A refusal that is the server's own fault, such as a stepdown in the middle of the batch. */
export function serverFaultIn(refused: Refusals): Error | undefined {
  return [...refused.values()].find(
    (error) => !isDataError(error) && evidenceOf(error) !== 'unknown',
  );
}

/** The error for refused rows. It marks them only if each is known to be bad. */
export function failureOf(rows: readonly unknown[], refused: Refusals): Error {
  const doubtful =
    serverFaultIn(refused) ?? [...refused.values()].find((error) => !isDataError(error));
  return doubtful ?? refusal(rows, refused);
}

/** The error as the processor should throw it: it says that the batch is safe to repeat or cut. */
export function vouchedFor(thrown: unknown): unknown {
  // A bulk write wraps a lost connection, or a value that it cannot encode, in an error of its own.
  const wrapped = fieldOf(thrown, 'errorResponse');
  const error = typeof fieldOf(wrapped, 'stack') === 'string' ? wrapped : thrown;
  if (!isObject(error) || fieldOf(error, 'result') === undefined) return error;
  return withFault(error, findFault(error) ?? { meaning: 'a bulk write failed', blames: 'other' });
}
