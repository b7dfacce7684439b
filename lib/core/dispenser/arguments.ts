import { BufferInputError, callbackFailed, invalidArgument } from '../errors/errors.js';

/** Refuses anything but a number of events. */
export function checkCount(buffer: string, what: string, count: number): void {
  if ((Number.isSafeInteger(count) && count >= 0) || count === Infinity) return;
  throw invalidArgument(buffer, `${what} must be a whole number of at least 0, or Infinity`, count);
}

/** Reads an iterable to its end, or to `limit`, first, so that one that throws has written nothing. */
export function collect<T>(buffer: string, events: Iterable<T>, limit: number): T[] {
  // A string is iterable, but whoever passes one means a single event.
  if (typeof events !== 'object' || typeof events?.[Symbol.iterator] !== 'function') {
    const detail =
      'append takes an array or other iterable of events, so write append([event]) for one; ' +
      `got ${events === null ? 'null' : `a value of type ${typeof events}`}`;
    throw new BufferInputError('BUFFER_INVALID_ARGUMENT', buffer, detail);
  }
  const collected: T[] = [];
  try {
    for (const event of events) if (collected.push(event) >= limit) break;
  } catch (error) {
    throw callbackFailed(buffer, 'the iterator given to append', error);
  }
  return collected;
}
