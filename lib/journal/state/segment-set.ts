import type { Amount } from '../../core/model/ports/journal.js';
import { FrameWriter, HEADER_BYTES, MAX_SLOTS } from '../format/frames.js';
import { removalsKey } from '../format/keys.js';
import type { Label } from '../format/labels.js';
import type { Commit } from './commit.js';
import { UNWRITTEN, type Entry } from './entry.js';
import { Segment } from './segment.js';

/** A larger record has a segment to itself. */
export const MAX_SEGMENT_BYTES = 128 * 1024;

/** Where each record's payload is: waiting for the next commit, or in a segment. */
export class SegmentSet {
  nextSegment = 0;
  nextSequence = 0;
  /** The bytes of all segments, and of the records in them that are not gone. */
  totalBytes = 0;
  liveBytes = 0;
  /** How many records there are, and the bytes of those that wait for the next commit. */
  records = 0;
  waitingBytes = 0;
  /** The segments that are more than half gone, oldest first. */
  readonly sparse = new Set<Segment>();

  /** New records are in the order of their appends. An entry with no payload has been removed. */
  private waiting: Entry[] = [];
  private abandoned = 0;
  private readonly touched = new Set<Segment>();
  private lastTouched: Segment | undefined;

  /** Takes in a segment whose records are all counted in it. */
  adopt(segment: Segment): void {
    this.totalBytes += segment.bytes;
    this.liveBytes += segment.liveBytes;
    this.classify(segment);
  }

  /** Has the next commit write this payload, in place of any that the entry had. */
  store(entry: Entry, payload: Uint8Array, label: Label): void {
    this.release(entry);
    if (entry.payload === undefined) {
      this.waiting.push(entry);
      this.records++;
    } else {
      this.waitingBytes -= entry.frameBytes;
    }
    entry.payload = payload;
    entry.label = label;
    entry.bodyBytes = label.prefix.length + payload.length;
    this.waitingBytes += entry.frameBytes;
  }

  /** For an entry that will never be stored again. */
  discard(entry: Entry): void {
    this.release(entry);
    if (entry.payload === undefined) return;
    entry.payload = undefined;
    this.records--;
    this.waitingBytes -= entry.frameBytes;
    // While the disk fails no commit empties the list, and drops must not grow it for ever.
    if (++this.abandoned > MAX_SLOTS + this.waiting.length / 2) this.prune();
  }

  release(entry: Entry): void {
    const { segment } = entry;
    if (segment === undefined) return;
    this.records--;
    this.liveBytes -= entry.frameBytes;
    segment.release(entry);
    if (segment !== this.lastTouched) this.touch(segment);
  }

  /** Has the next commit bring the segment's removals up to date. */
  touch(segment: Segment): void {
    this.touched.add(segment);
    this.lastTouched = segment;
  }

  writeTo(commit: Commit): void {
    this.writeWaiting(commit);
    for (const segment of this.touched) {
      this.classify(segment);
      if (segment.liveBytes > 0) {
        commit.putNote(removalsKey(segment.number), segment.removals!);
        segment.removalsStored = true;
      } else {
        commit.deleteSegment(segment);
        if (segment.removalsStored) commit.delete(removalsKey(segment.number));
        this.totalBytes -= segment.bytes;
      }
    }
    this.touched.clear();
    this.lastTouched = undefined;
  }

  /** Puts the oldest waiting records into segments, until those hold `enoughBytes`. */
  writeWaiting(commit: Commit, enoughBytes = Infinity): void {
    if (this.abandoned > 0) this.prune();
    const { waiting } = this;
    const bytesLeft = Math.max(0, this.waitingBytes - enoughBytes);
    let end = 0;
    while (this.waitingBytes > bytesLeft) {
      const start = end;
      let bytes = waiting[end++]!.frameBytes;
      for (; end < waiting.length && end - start < MAX_SLOTS; end++) {
        const { frameBytes } = waiting[end]!;
        if (bytes + frameBytes > MAX_SEGMENT_BYTES) break;
        bytes += frameBytes;
      }
      this.writeSegment(commit, waiting.slice(start, end), bytes);
      this.waitingBytes -= bytes;
    }
    this.waiting = waiting.slice(end);
  }

  /** Gives the waiting records their places in the order, so that any may be written first. */
  numberWaiting(): void {
    for (const entry of this.waiting) {
      if (entry.sequence === UNWRITTEN && entry.payload) entry.sequence = this.nextSequence++;
    }
  }

  /** Moves numbered records, waiting or stored, to one segment. Their entries get no seat in it. */
  writeApart(commit: Commit, entries: readonly Entry[], payloads: readonly Uint8Array[]): Segment {
    const bytes = entries.reduce((sum, entry) => sum + entry.frameBytes, 0);
    const segment = new Segment(this.nextSegment++, entries.length, bytes);
    const writer = new FrameWriter(bytes);
    entries.forEach((entry, slot) => {
      writer.write(slot, entry.sequence, entry.route, payloads[slot]!, entry.label);
      segment.count(entry.bodyBytes);
      this.discard(entry);
    });
    this.records += entries.length;
    this.adopt(segment);
    commit.addSegment(segment, writer.bytes);
    return segment;
  }

  /** Counts out records of a segment that have no entries. */
  writeOff(segment: Segment, { records, bytes }: Amount): void {
    const frameBytes = bytes + records * HEADER_BYTES;
    this.records -= records;
    this.liveBytes -= frameBytes;
    segment.liveBytes -= frameBytes;
    this.touch(segment);
  }

  private classify(segment: Segment): void {
    if (segment.liveBytes === 0) this.sparse.delete(segment);
    else if (segment.liveBytes * 2 < segment.bytes) this.sparse.add(segment);
  }

  private prune(): void {
    this.waiting = this.waiting.filter((entry) => entry.payload !== undefined);
    this.abandoned = 0;
  }

  private writeSegment(commit: Commit, entries: Entry[], bytes: number): void {
    const segment = new Segment(this.nextSegment++, entries.length, bytes);
    const writer = new FrameWriter(bytes);
    for (let slot = 0; slot < entries.length; slot++) {
      const entry = entries[slot]!;
      if (entry.sequence === UNWRITTEN) entry.sequence = this.nextSequence++;
      writer.write(slot, entry.sequence, entry.route, entry.payload!, entry.label);
      entry.payload = undefined;
      segment.hold(entry, slot);
    }
    this.adopt(segment);
    commit.addSegment(segment, writer.bytes);
  }
}
