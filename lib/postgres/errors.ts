import type { Fault } from '../core/model/errors/database-codes.js';
import { errorChain, textOf } from '../core/model/errors/error-chain.js';
import { FAULT, findFault } from '../core/model/errors/fault-of.js';
import { BufferError } from '../flow/errors/buffer.error.js';

/** Why a write was not sent. */
export type PostgresTableErrorCode =
  | 'BUFFER_POSTGRES_INVALID_ROW'
  | 'BUFFER_POSTGRES_COLUMN'
  | 'BUFFER_POSTGRES_SECOND_WRITE'
  | 'BUFFER_POSTGRES_ID_TABLE'
  | 'BUFFER_POSTGRES_CLIENT';

/**
 * A write stored nothing, for a reason that the table found itself. `isDataError` is true for
 * `BUFFER_POSTGRES_INVALID_ROW` alone. The database's own errors are thrown as they came.
 */
export class PostgresTableError extends BufferError {
  declare readonly code: PostgresTableErrorCode;

  constructor(
    code: PostgresTableErrorCode,
    /** The table's name, quoted as in SQL. */
    readonly table: string,
    detail: string,
    options?: { cause?: unknown },
  ) {
    super(code, `Table ${table}: ${detail}.`, options);
    const isOfSetUp = code === 'BUFFER_POSTGRES_ID_TABLE' || code === 'BUFFER_POSTGRES_CLIENT';
    // A detail names columns and never a value, so a log may show it.
    const fault: Fault = {
      meaning: `in ${table}, ${detail}`,
      blames: code === 'BUFFER_POSTGRES_INVALID_ROW' ? 'data' : 'other',
      evidence: isOfSetUp ? 'outage' : undefined,
    };
    Object.defineProperty(this, FAULT, { value: fault, configurable: true });
  }
}

/** Tells the log and the engine more of an error than its code does. Whom it blames stays. */
export function explain<E>(error: E, more: Partial<Omit<Fault, 'blames'>>): E {
  const fault = findFault(error);
  const innermost = errorChain(error).at(-1);
  if (fault !== undefined && innermost !== undefined) {
    Reflect.defineProperty(innermost, FAULT, { value: { ...fault, ...more }, configurable: true });
  }
  return error;
}

/** Not Node's `EPIPE`, nor one of Prisma's own codes. */
const SQL_STATE = /^(?!P[1-9])(?=.*\d)[\dA-Z]{5}$/;

/** The SQLSTATE of an error, through an ORM's wrappers; or '' if it is not the server's answer. */
export function sqlStateOf(error: unknown): string {
  const codes = errorChain(error).map(
    (link) => textOf(link, 'originalCode') || textOf(link, 'code'),
  );
  return codes.findLast((code) => SQL_STATE.test(code)) ?? '';
}

export const READ_ONLY = '25006';
