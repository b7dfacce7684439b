import { label } from '../core/model/errors/errors.js';
import { BufferError } from '../flow/errors/buffer.error.js';

/**
 * - `BUFFER_TRANSPORT_MISMATCH`: Redis knows the buffer by another kind or partition count.
 * - `BUFFER_TRANSPORT_DENIED`: Redis refused the credentials, or a command to that user.
 * - `BUFFER_TRANSPORT_UNAVAILABLE`: Redis cannot be reached, or failed a command.
 * - `BUFFER_UNDECODABLE`: in a dead letter, a job that could not be read.
 * - `BUFFER_STALLED`: in a dead letter, a batch whose workers kept dying or losing their lock.
 */
export type TransportErrorCode =
  | 'BUFFER_TRANSPORT_MISMATCH'
  | 'BUFFER_TRANSPORT_DENIED'
  | 'BUFFER_TRANSPORT_UNAVAILABLE'
  | 'BUFFER_UNDECODABLE'
  | 'BUFFER_STALLED';

/** A failure of the transport. It has no `cause`, since a Redis error may quote the password. */
export class TransportError extends BufferError {
  declare readonly code: TransportErrorCode;

  constructor(
    code: TransportErrorCode,
    readonly buffer: string,
    /** The message without the buffer's name. */
    readonly detail: string,
  ) {
    super(code, `${label(buffer)}: ${detail}.`);
  }
}
