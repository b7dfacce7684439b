import { BufferInputError, callbackFailed, invalidArgument } from '../model/errors/errors.js';

/** Refuses anything but a number of events. */
export function checkCount(buffer: string, what: string, count: number): void {
  if ((Number.isSafeInteger(count) && count >= 0) || count === Infinity) return;
  throw invalidArgument(buffer, `${what} must be a whole number of at least 0, or Infinity`, count);
}

/** How much of an iterable a dropping `overflow` writes at a time, since it may never end. */
export function partSize(capacity: number): number {
  return Math.min(Math.max(capacity + 1, 10_000), 100_000);
}

/**
 * Reads the argument of a bulk write in parts, each to its end before any of it is written: an
 * iterator is user code too. An array is one part.
 */
export function* readParts<M>(
  buffer: string,
  call: string,
  members: Iterable<M>,
  size: number,
  copy?: (member: M) => M,
): Generator<M[], void, undefined> {
  // A string is iterable, but whoever passes one means a single item.
  if (typeof members !== 'object' || typeof members?.[Symbol.iterator] !== 'function') {
    const found = members === null ? 'null' : `a value of type ${typeof members}`;
    const detail = `${call} takes an array or other iterable, so write ${call}([item]) for one; got ${found}`;
    throw new BufferInputError('BUFFER_INVALID_ARGUMENT', buffer, detail);
  }
  if (Array.isArray(members)) return yield [...(members as M[])];
  let part: M[] = [];
  try {
    for (const member of members) {
      if (part.push(copy ? copy(member) : member) < size) continue;
      yield part;
      part = [];
    }
  } catch (error) {
    throw callbackFailed(buffer, `the iterator given to ${call}`, error);
  }
  yield part;
}
