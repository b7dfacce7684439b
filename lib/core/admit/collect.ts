import type { Engine } from '../engine/engine.js';
import { callbackFailed, invalidArgument } from '../errors/errors.js';

/**
 * Reads the argument of a bulk write to its end, or to `limit` members, before anything is
 * written: an iterator is user code too.
 */
export function collect<M, T>(engine: Engine<T>, members: Iterable<M>, limit = Infinity): M[] {
  const isIterable = typeof members === 'object' && members !== null && Symbol.iterator in members;
  if (!isIterable) {
    engine.ledger.rejected++;
    throw invalidArgument(engine.name, 'a bulk write takes an array or other iterable', members);
  }
  if (Array.isArray(members)) return [...(members as M[])];
  const collected: M[] = [];
  try {
    for (const member of members) if (collected.push(member) >= limit) break;
  } catch (error) {
    engine.ledger.rejected += collected.length;
    throw callbackFailed(engine.name, 'the iterator of a bulk write', error);
  }
  return collected;
}
