import { BufferInputError, callbackFailed, invalidArgument } from '../model/errors/errors.js';

/** Refuses anything but a number of events. */
export function checkCount(buffer: string, what: string, count: number): void {
  if ((Number.isSafeInteger(count) && count >= 0) || count === Infinity) return;
  throw invalidArgument(buffer, `${what} must be a whole number of at least 0, or Infinity`, count);
}

/**
 * Reads the argument of a bulk write to its end, or to `limit` members, before anything is
 * written: an iterator is user code too.
 */
export function collect<M>(buffer: string, call: string, members: Iterable<M>, limit: number): M[] {
  // A string is iterable, but whoever passes one means a single item.
  if (typeof members !== 'object' || typeof members?.[Symbol.iterator] !== 'function') {
    const found = members === null ? 'null' : `a value of type ${typeof members}`;
    const detail = `${call} takes an array or other iterable, so write ${call}([item]) for one; got ${found}`;
    throw new BufferInputError('BUFFER_INVALID_ARGUMENT', buffer, detail);
  }
  if (Array.isArray(members)) return [...(members as M[])];
  const collected: M[] = [];
  try {
    for (const member of members) if (collected.push(member) >= limit) break;
  } catch (error) {
    throw callbackFailed(buffer, `the iterator given to ${call}`, error);
  }
  return collected;
}
