import { segmentKey } from '../format/keys.js';
import type { Entry } from './entry.js';

/** One LevelDB value of many records. It never changes; a bitmap beside it notes those gone. */
export class Segment {
  readonly key: string;
  /** By slot. */
  readonly entries: (Entry | undefined)[] = [];
  /** A set bit is a slot whose record is gone. */
  readonly removals: Uint8Array;
  removalsStored = false;
  liveBytes = 0;
  /** Its bytes, until they are known to be in the store. */
  unwritten: Buffer | undefined = undefined;

  constructor(
    readonly number: number,
    slots: number,
    readonly bytes: number,
  ) {
    this.key = segmentKey(number, slots);
    this.removals = new Uint8Array(Math.ceil(slots / 8));
  }

  hold(entry: Entry, slot: number): void {
    entry.segment = this;
    entry.slot = slot;
    this.entries[slot] = entry;
    this.liveBytes += entry.frameBytes;
  }

  release(entry: Entry): void {
    entry.segment = undefined;
    this.entries[entry.slot] = undefined;
    this.liveBytes -= entry.frameBytes;
    this.markRemoved(entry.slot);
  }

  markRemoved(slot: number): void {
    this.removals[slot >> 3]! |= 1 << (slot & 7);
  }

  isRemoved(slot: number): boolean {
    return (this.removals[slot >> 3]! & (1 << (slot & 7))) !== 0;
  }
}
