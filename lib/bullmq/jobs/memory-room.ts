import type { Memory } from '../redis/survey.js';

/** Taking, finishing and parking a job all write, so consumers need this much left free. */
const RESERVED_SHARE = 0.2;
const MAX_RESERVED_BYTES = 128 * 2 ** 20;
/** While Redis adds or parks a job, it holds it as a request, in a script, and as stored. */
const COPIES = 3;

/**
 * Whether Redis can take `incomingBytes` of jobs, the last of them `jobBytes` long, and still
 * leave consumers the memory to work in.
 */
export function hasMemoryFor(
  { usedBytes, limitBytes, evicts }: Memory,
  backlog: number,
  jobBytes: number,
  incomingBytes: number,
): boolean {
  if (limitBytes === 0) return true;
  // With no other job in the way, only Redis can say whether this one fits.
  if (backlog === 0 && incomingBytes === jobBytes) return true;
  // A cache is always full, so there only the backlog's own share counts.
  const takenBytes = evicts ? Math.min(usedBytes, backlog * jobBytes) : usedBytes;
  const reservedBytes = Math.min(limitBytes * RESERVED_SHARE, MAX_RESERVED_BYTES);
  return takenBytes + COPIES * incomingBytes + reservedBytes <= limitBytes;
}
