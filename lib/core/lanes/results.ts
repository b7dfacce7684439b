import { types } from 'node:util';
import { BufferError } from '../../flow/errors/buffer.error.js';
import type { Returned } from '../model/batch.js';
import { label } from '../model/errors/errors.js';
import { isRecord, type RecordList } from '../model/record.js';

/** Tells the writers of a processed batch, and gives each its place in what the processor returned. */
export function tellResults<T>(
  buffer: string,
  list: RecordList<T>,
  returned: Returned | undefined,
  placesOf?: () => number[] | undefined,
): void {
  let results: readonly unknown[] | undefined;
  const resultAt = (index: number): unknown => {
    results ??= inBatchOrder(buffer, list.size, returned, placesOf?.());
    const result = results[index];
    if (result instanceof Error || types.isNativeError(result)) throw result;
    return result;
  };
  list.members.forEach((member, index) => {
    if (isRecord(member) && member.waiters) member.tellWaiters(undefined, () => resultAt(index));
  });
}

function inBatchOrder(
  buffer: string,
  size: number,
  returned: Returned | undefined,
  places: readonly number[] | undefined,
): readonly unknown[] {
  const value = returned?.value;
  if (!Array.isArray(value) || value.length !== size) {
    const got = Array.isArray(value) ? `an array of ${value.length}` : 'no array';
    const fact = returned ? `returned ${got} for a batch of ${size}` : 'threw a PartialBatchError';
    const rule = "until: 'result' needs an array with a result, or an Error, for each item";
    const message = `${label(buffer)}: the item was processed, but the processor ${fact}; ${rule}.`;
    throw new BufferError('BUFFER_NO_RESULT', message);
  }
  const given = value as unknown[];
  if (places === undefined) return given;
  const results = new Array<unknown>(size);
  places.forEach((place, index) => (results[place] = given[index]));
  return results;
}
