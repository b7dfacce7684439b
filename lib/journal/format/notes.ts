import { crc32 } from 'node:zlib';
import type { Seal } from '../../core/model/ports/journal.js';
import { restoreGroup, storeGroup, type StoredGroup } from './groups.js';

const CHECKSUM_BYTES = 4;

/** A note is any value but a segment. Its checksum covers its key, which can be damaged too. */
export function wrapNote(key: string, body: Uint8Array): Buffer {
  const note = Buffer.allocUnsafe(CHECKSUM_BYTES + body.length);
  note.writeUInt32LE(crc32(body, crc32(key)));
  note.set(body, CHECKSUM_BYTES);
  return note;
}

/** The note's body, or undefined if it is damaged. */
export function unwrapNote(key: string, note: Buffer): Buffer | undefined {
  if (note.length <= CHECKSUM_BYTES) return undefined;
  const body = note.subarray(CHECKSUM_BYTES);
  return note.readUInt32LE() === crc32(body, crc32(key)) ? body : undefined;
}

interface StoredSeal extends Omit<Seal, 'id' | 'group'> {
  readonly group?: StoredGroup;
  /** Each member's sequence less that of the one before. */
  readonly steps: number[];
}

export function encodeSeal(seal: Seal, sequences: readonly number[]): Buffer {
  const steps = sequences.map((sequence, at) =>
    at > 0 ? sequence - sequences[at - 1]! : sequence,
  );
  return Buffer.from(
    JSON.stringify({ ...seal, id: undefined, group: storeGroup(seal.group), steps }),
  );
}

export function decodeSeal(id: string, body: Buffer): { seal: Seal; sequences: number[] } {
  const { steps, ...fields } = restoreGroup(JSON.parse(body.toString()) as StoredSeal);
  let sequence = 0;
  return { seal: { ...fields, id }, sequences: steps.map((step) => (sequence += step)) };
}
