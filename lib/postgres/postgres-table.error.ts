import type { Fault } from '../core/model/errors/database-codes.js';
import { FAULT } from '../core/model/errors/fault-of.js';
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
    // A detail names columns and never a value, so a log may show it.
    const blames = code === 'BUFFER_POSTGRES_INVALID_ROW' ? 'data' : 'other';
    const fault: Fault = { meaning: `in ${table}, ${detail}`, blames };
    Object.defineProperty(this, FAULT, { value: fault });
  }
}
