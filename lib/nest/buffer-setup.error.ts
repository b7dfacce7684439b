import { BufferError } from '../core/index.js';

/** What is wrong with how the app declares, imports or handles its buffers. */
export type BufferSetupCode =
  | 'BUFFER_NO_ROOT'
  | 'BUFFER_DUPLICATE_ROOT'
  | 'BUFFER_UNKNOWN'
  | 'BUFFER_DUPLICATE_DEFINITION'
  | 'BUFFER_LATE_DEFINITION'
  | 'BUFFER_NO_HANDLER'
  | 'BUFFER_DUPLICATE_HANDLER'
  | 'BUFFER_SCOPED_HANDLER'
  | 'BUFFER_INVALID_HANDLER'
  | 'BUFFER_MISSING_PEER';

/** The app's modules or decorators do not fit together. The message names the culprit. */
export class BufferSetupError extends BufferError {
  declare readonly code: BufferSetupCode;

  constructor(code: BufferSetupCode, message: string, options?: { cause?: unknown }) {
    super(code, message, options);
  }
}
