import type { Fault } from './database-codes.js';
import { errorChain } from './error-chain.js';
import { faultOf } from './fault-of.js';

/** The fault of the innermost error that is known, since a wrapper's code is the coarser one. */
export function findFault(error: unknown): Fault | undefined {
  return errorChain(error)
    .map(faultOf)
    .findLast((fault) => fault !== undefined);
}

/**
 * Whether a database blames the data or the size of the batch, as opposed to the connection, a
 * lock or the schema. It knows PostgreSQL, MySQL, SQLite and MongoDB, as their drivers, TypeORM,
 * Drizzle, MikroORM, Prisma and Mongoose report them, and follows `cause`. Any other error gives
 * false. It never throws.
 */
export function isDataError(error: unknown): boolean {
  const blames = findFault(error)?.blames;
  return blames === 'data' || blames === 'reference';
}

/** Whether it is the one data error that time may mend: a foreign key that points to no row. */
export function isMissingReference(error: unknown): boolean {
  return findFault(error)?.blames === 'reference';
}
