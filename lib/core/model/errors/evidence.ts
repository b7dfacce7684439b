// The questions that the engine asks of an error. None of them throws, whatever was thrown.
import type { Evidence } from './database-codes.js';
import { errorChain, fieldOf, textOf } from './error-chain.js';
import { FAULT, findFault } from './fault-of.js';
import { networkEvidence } from './network-evidence.js';

export type { Evidence };

/** Where a copy of an error keeps the evidence of the original. */
export const EVIDENCE = Symbol.for('nestjs-partitioned-buffer.evidence');

const MONGODB_COUNTS = ['insertedCount', 'upsertedCount', 'modifiedCount', 'deletedCount'];

/**
 * Whether a database blames the data or the size of the batch, as opposed to the connection, a
 * lock or the schema. It knows PostgreSQL, MySQL, SQLite and MongoDB, as their drivers, TypeORM,
 * Drizzle, MikroORM, Prisma, Sequelize and Mongoose report them, and follows `cause`. Any other
 * error gives false. It never throws.
 */
export function isDataError(error: unknown): boolean {
  const blames = findFault(error)?.blames;
  return blames === 'data' || blames === 'reference';
}

/** Whether it is the one data error that time may mend: a foreign key that points to no row. */
export function isMissingReference(error: unknown): boolean {
  return findFault(error)?.blames === 'reference';
}

/** Whether it is a `NonRetryableError` of the user's own. `assertOk`'s only passes on a status. */
export function isUsersVerdict(error: unknown): boolean {
  const isFromStatus = fieldOf(fieldOf(error, 'cause'), 'code') === 'BUFFER_HTTP_STATUS';
  return fieldOf(error, 'code') === 'BUFFER_NON_RETRYABLE' && !isFromStatus;
}

export function evidenceOf(error: unknown): Evidence {
  const kept = fieldOf(error, EVIDENCE) as Evidence | undefined;
  if (typeof kept === 'string') return kept;
  const chain = errorChain(error);
  const evidence = ofDatabase(error) ?? ofNetwork(chain) ?? 'unknown';
  if (isPartlyStored(chain, evidence)) return 'partlyStored';
  return evidence === 'unknown' && isUsersVerdict(error) ? 'data' : evidence;
}

/** The sink of ours that spares its user this `'partlyStored'` error. MariaDB has none. */
export function sinkFor(error: unknown): 'mongoCollection' | undefined {
  const isMongo = errorChain(error).some((link) => textOf(link, 'name').startsWith('Mongo'));
  return isMongo ? 'mongoCollection' : undefined;
}

function ofDatabase(error: unknown): Evidence | undefined {
  const fault = findFault(error);
  return fault?.evidence ?? (fault === undefined || fault.blames === 'other' ? undefined : 'data');
}

function ofNetwork(chain: readonly object[]): Evidence | undefined {
  const said = chain.map(networkEvidence);
  const innermost = said.findLast((evidence) => evidence !== undefined);
  // A pool may know that the connection which was lost had not yet carried the call.
  return innermost === 'noAnswer' && said.includes('outage') ? 'outage' : innermost;
}

function isPartlyStored(chain: readonly object[], evidence: Evidence): boolean {
  if (evidence !== 'data' && evidence !== 'size' && evidence !== 'unknown') return false;
  for (const link of chain) {
    // A sink of ours that wraps the driver's error has made its write safe to repeat.
    if (fieldOf(link, FAULT) !== undefined) return false;
    if (mongodbStoredSome(link) || (evidence === 'data' && isMariadbBatch(link))) return true;
  }
  return false;
}

function mongodbStoredSome(error: object): boolean {
  const results = ['result', 'partialResult', 'rawResult'].map((key) => fieldOf(error, key));
  const counts = results.flatMap((result) => MONGODB_COUNTS.map((key) => fieldOf(result, key)));
  const isSome = counts.some((count) => typeof count === 'number' && count > 0);
  return isSome && textOf(error, 'name').startsWith('Mongo');
}

// `batch()` starts a new statement wherever a value's type changes, as from null to a number, and
// the others commit. Its error does not say whether there were others.
function isMariadbBatch(error: object): boolean {
  const isBulk =
    /\bat BatchBulk\./.test(textOf(error, 'stack')) ||
    textOf(error, 'sql').includes(' - parameters:[[');
  return isBulk && textOf(error, 'name') === 'SqlError';
}
