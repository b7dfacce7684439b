import { describeValue } from '../../flow/errors/describe-value.js';
import { BufferInputError } from '../errors/errors.js';

/** The error for an argument that breaks `rule`. */
export function invalidArgument(buffer: string, rule: string, value: unknown): BufferInputError {
  const detail = `${rule}; got ${describeValue(value)}`;
  return new BufferInputError('BUFFER_INVALID_ARGUMENT', buffer, detail);
}

/** Refuses anything but a number of events. */
export function checkCount(buffer: string, what: string, count: number): void {
  if ((Number.isSafeInteger(count) && count >= 0) || count === Infinity) return;
  throw invalidArgument(buffer, `${what} must be a whole number of at least 0, or Infinity`, count);
}

/** Reads an iterable to its end first, so that one that throws has written nothing. */
export function collect<T>(buffer: string, events: Iterable<T>): T[] {
  // A string is iterable, but whoever passes one means a single event.
  if (typeof events !== 'object' || typeof events?.[Symbol.iterator] !== 'function') {
    const detail =
      'append takes an array or other iterable of events, so write append([event]) for one; ' +
      `got ${events === null ? 'null' : `a value of type ${typeof events}`}`;
    throw new BufferInputError('BUFFER_INVALID_ARGUMENT', buffer, detail);
  }
  try {
    return [...events];
  } catch (cause) {
    const detail = 'the iterable given to append threw, so nothing was written';
    throw new BufferInputError('BUFFER_CALLBACK_FAILED', buffer, detail, { cause });
  }
}
