/** `Symbol.asyncDispose`, which a test runner's sandbox on Node 20 lacks, by Node's own fallback. */
export const asyncDispose: typeof Symbol.asyncDispose =
  Symbol.asyncDispose ?? Symbol.for('nodejs.asyncDispose');
