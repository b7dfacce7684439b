import { crc32 } from 'node:zlib';

/** Below this, the call into zlib costs more than the sum. */
const NATIVE_FROM_BYTES = 256;

// Four tables of 256: what a byte adds to the sum when 0, 1, 2 or 3 more bytes follow it.
const TABLES = Int32Array.from({ length: 1024 }, (_, at) => {
  const bytes = new Uint8Array(1 + (at >> 8));
  bytes[0] = at & 0xff;
  return ~crc32(bytes, 0xffffffff);
});

/** zlib's CRC-32, continued from `seed`. */
export function crc(bytes: Uint8Array, seed: number): number {
  const { length } = bytes;
  if (length >= NATIVE_FROM_BYTES) return crc32(bytes, seed >>> 0);
  let sum = ~seed;
  let at = 0;
  for (; at + 4 <= length; at += 4) {
    sum =
      TABLES[768 + ((sum ^ bytes[at]!) & 0xff)]! ^
      TABLES[512 + (((sum >>> 8) ^ bytes[at + 1]!) & 0xff)]! ^
      TABLES[256 + (((sum >>> 16) ^ bytes[at + 2]!) & 0xff)]! ^
      TABLES[(sum >>> 24) ^ bytes[at + 3]!]!;
  }
  for (; at < length; at++) sum = TABLES[(sum ^ bytes[at]!) & 0xff]! ^ (sum >>> 8);
  return ~sum >>> 0;
}
