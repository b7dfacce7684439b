import { BufferError } from './buffer.error.js';
import { describeValue } from './describe-value.js';

/** An option is unknown, breaks its rule or contradicts another. Code `BUFFER_INVALID_OPTIONS`. */
export class BufferOptionsError extends BufferError {
  constructor(
    owner: string,
    /** The option's path, such as `retry.attempts`. */
    readonly option: string,
    rule: string,
    value: unknown,
  ) {
    super('BUFFER_INVALID_OPTIONS', `${owner}: ${option} ${rule}; got ${describeValue(value)}.`);
  }
}
