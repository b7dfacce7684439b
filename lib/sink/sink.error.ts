import type { Fault } from '../core/model/errors/database-codes.js';
import { FAULT } from '../core/model/errors/fault-of.js';
import { markBadRows } from '../core/model/sink-notes.js';
import { BufferError } from '../flow/errors/buffer.error.js';

/** What a sink found wrong. */
export type SinkErrorCode =
  | 'BUFFER_SINK_INVALID_ROW'
  | 'BUFFER_SINK_COLUMN'
  | 'BUFFER_SINK_SETUP'
  | 'BUFFER_SINK_UNFINISHED'
  | 'BUFFER_SINK_SECOND_WRITE';

const FAULTS: Record<SinkErrorCode, Omit<Fault, 'meaning'>> = {
  BUFFER_SINK_INVALID_ROW: { blames: 'data' },
  // One item may have a stray property, or a migration may be on its way.
  BUFFER_SINK_COLUMN: { blames: 'other', evidence: 'unknown' },
  BUFFER_SINK_SETUP: { blames: 'other', evidence: 'outage' },
  BUFFER_SINK_UNFINISHED: { blames: 'other', evidence: 'outage' },
  BUFFER_SINK_SECOND_WRITE: { blames: 'other', evidence: 'outage' },
};

/** A write failed, for a reason that the sink found itself. `isDataError` says if a row is at fault. */
export class SinkError extends BufferError {
  declare readonly code: SinkErrorCode;

  constructor(
    code: SinkErrorCode,
    /** The name of the table or collection. */
    readonly target: string,
    detail: string,
    options?: { cause?: unknown },
  ) {
    super(code, `${target}: ${detail}.`, options);
    // A detail names columns and never a value, so a log may show it.
    withFault(this, { ...FAULTS[code], meaning: `in ${target}, ${detail}` });
  }
}

/** Says what an error means, for the log and for the engine. Returns the error. */
export function withFault<E extends object>(error: E, fault: Fault): E {
  return Object.defineProperty(error, FAULT, { value: fault, configurable: true });
}

/** The errors of a batch's bad rows, by index. */
export type Refusals = Map<number, Error>;

/** The error to throw for a batch with bad rows: the first one's, marked with all of them. */
export function refusal(rows: readonly unknown[], bad: Refusals): Error {
  const errors = new Map([...bad].map(([index, error]) => [rows[index], error]));
  const others = rows.filter((_, index) => !bad.has(index));
  const [first] = bad.values();
  // An object that was written twice may be good in one place and bad in the other.
  if (others.some((row) => errors.has(row))) return first!;
  return markBadRows(first!, errors);
}
