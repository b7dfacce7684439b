import type { Seal } from '../../core/model/ports/journal.js';
import { HEADER_BYTES } from '../format/frames.js';
import type { Segment } from './segment.js';

export const UNWRITTEN = -1;

/** What a session knows of one record. It is in at most one of `payload` and `segment`. */
export class Entry {
  /** Its place in the order on disk, given at its first commit. */
  sequence = UNWRITTEN;
  /** Held only until the next commit. */
  payload: Uint8Array | undefined = undefined;
  segment: Segment | undefined = undefined;
  slot = 0;
  payloadBytes = 0;
  batch: Batch | undefined = undefined;
  parked = false;

  constructor(
    readonly id: number,
    readonly route: number,
  ) {}

  get frameBytes(): number {
    return HEADER_BYTES + this.payloadBytes;
  }
}

/** A seal and its records. */
export class Batch {
  /** May still list entries that have left; a member's `batch` is this one. */
  entries: Entry[] = [];
  size = 0;
  stored = false;

  constructor(public seal: Seal) {}

  members(): Entry[] {
    if (this.entries.length !== this.size) {
      this.entries = this.entries.filter((entry) => entry.batch === this);
    }
    return this.entries;
  }
}
