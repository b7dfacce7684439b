import { fieldOf } from './error-chain.js';
import { findFault } from './is-data-error.js';

/**
 * What an error is known to say of the call that threw it. No list is complete, so `'unknown'` is
 * an everyday answer, and under `auto` the other calls then show who is at fault.
 *
 * - `'data'`: an item is refused. It may still be the table that has changed.
 * - `'size'`: the batch, or one item, is too large.
 * - `'partlyStored'`: an item is refused, and others of its batch were stored all the same.
 * - `'outage'`: no item can have caused it, and nothing was stored.
 * - `'throttled'`: the sink wants fewer calls, and names no time.
 * - `'noAnswer'`: the call may have committed.
 */
export type Evidence =
  'data' | 'size' | 'partlyStored' | 'outage' | 'throttled' | 'noAnswer' | 'unknown';

/** It never throws. */
export function evidenceOf(error: unknown): Evidence {
  if (fieldOf(error, 'code') === 'BUFFER_PROCESSING_TIMEOUT') return 'noAnswer';
  const blames = findFault(error)?.blames;
  if (blames === undefined) return 'unknown';
  return blames === 'other' ? 'outage' : 'data';
}
