import { fieldOf } from '../core/model/errors/error-chain.js';
import type { BatchMark } from './batch-ids.js';
import { PostgresTableError } from './errors.js';

/** Each call of a processor has a context of its own. */
const writesOfCall = new WeakMap<object, Set<string>>();

/**
 * Runs a write, unless the same call has made one with this mark: the database would take the
 * second for a repeat and skip it. A write that rejects, or gives undefined, may be made again.
 */
export async function onceInCall<Answer>(
  context: object,
  table: string,
  { id, step }: BatchMark,
  write: () => Promise<Answer | undefined>,
): Promise<Answer | undefined> {
  const writes = writesOfCall.get(context) ?? new Set();
  writesOfCall.set(context, writes);
  const name = JSON.stringify([table, id, step, fieldOf(context, 'attempt')]);
  if (writes.has(name)) {
    const detail = "this call has written to it already; give each write its own { step: 'name' }";
    throw new PostgresTableError('BUFFER_POSTGRES_SECOND_WRITE', table, detail);
  }
  writes.add(name);
  let answer: Answer | undefined;
  try {
    return (answer = await write());
  } finally {
    if (answer === undefined) writes.delete(name);
  }
}
