import { label } from '../core/model/errors/errors.js';
import { BufferError } from '../flow/errors/buffer.error.js';

/** Why a journal cannot be opened, read or written. */
export type JournalErrorCode =
  | 'BUFFER_JOURNAL_IN_USE'
  | 'BUFFER_JOURNAL_WRONG_TYPE'
  | 'BUFFER_JOURNAL_NEWER_FORMAT'
  | 'BUFFER_JOURNAL_DAMAGED'
  | 'BUFFER_JOURNAL_IO';

/** The journal cannot be used, or a write to it failed. `cause` is the system's error, if any. */
export class JournalError extends BufferError {
  declare readonly code: JournalErrorCode;

  constructor(
    code: JournalErrorCode,
    readonly buffer: string,
    readonly directory: string,
    detail: string,
    options?: { cause?: unknown },
  ) {
    super(code, `${label(buffer)}: the journal in ${directory} ${detail}.`, options);
  }
}
