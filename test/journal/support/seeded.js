import { createHash } from 'node:crypto';

/** Returns a function that draws a whole number below its argument, the same for the same seed. */
export function seeded(seed) {
  let state = createHash('sha256').update(`${seed}`).digest().readInt32LE() || 1;
  return (limit) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor(((state >>> 0) / 2 ** 32) * limit);
  };
}
