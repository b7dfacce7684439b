import type { Amount } from '../../core/model/ports/journal.js';
import { readFrames, type Content, type Frame } from '../format/frames.js';
import type { Entry, Place } from '../state/entry.js';
import type { RecordBook } from '../state/record-book.js';
import type { Segment } from '../state/segment.js';
import type { LevelStore } from '../storage/level-store.js';
import type { Site } from '../storage/site.js';

const SEGMENTS_AT_ONCE = 8;

/** Fetches records from their segments. No commit may run meanwhile, as it could move them. */
export class PayloadReader {
  /** Small pages come from the same segment many times in a row. */
  private last: { segment: Segment; bytes: Buffer } | undefined;

  constructor(
    private readonly store: LevelStore,
    private readonly book: RecordBook,
    private readonly site: Site,
  ) {}

  /** What is at each place, with a copy of its payload; undefined where it is damaged or gone. */
  async read(places: readonly Place[]): Promise<(Content | undefined)[]> {
    const contents = new Array<Content | undefined>(places.length).fill(undefined);
    const wanted = new Map<Segment, number[]>();
    places.forEach((place, at) => {
      if (place.payload !== undefined) contents[at] = place as Entry & Content;
      else if (place.segment === undefined) return;
      else if (wanted.has(place.segment)) wanted.get(place.segment)!.push(at);
      else wanted.set(place.segment, [at]);
    });
    const extract = (segment: Segment, bytes: Buffer): void => {
      this.last = { segment, bytes };
      // Each lane reads by itself, and wants only a part of each segment.
      const slots = new Set(wanted.get(segment)?.map((at) => places[at]!.slot));
      let frames = readFrames(bytes, slots);
      if (frames.size < slots.size) frames = readFrames(bytes);
      for (const at of wanted.get(segment) ?? []) {
        const frame = frames.get(places[at]!.slot);
        if (frame?.sequence !== places[at]!.sequence) continue;
        contents[at] = {
          route: frame.route,
          label: frame.label,
          payload: Buffer.from(frame.payload),
        };
      }
      wanted.delete(segment);
    };

    if (this.last !== undefined) extract(this.last.segment, this.last.bytes);
    await this.fetch([...wanted.keys()], extract);
    return contents;
  }

  /** The sound frames of each segment, by slot. */
  async framesOf(segments: readonly Segment[]): Promise<Map<number, Frame>[]> {
    const frames: Map<number, Frame>[] = [];
    await this.fetch(segments, (_, bytes) => frames.push(readFrames(bytes)));
    return frames;
  }

  /** Reports the entries that could not be read, and frees their slots. */
  giveUp(entries: readonly Entry[]): void {
    const damaged = entries.filter((entry) => entry.segment !== undefined);
    for (const entry of damaged) this.book.segments.release(entry);
    if (damaged.length > 0) this.book.markChanged();
    this.site.reportDamagedRecords(damaged.length);
  }

  /** Likewise for records that have no entries. */
  giveUpSlots(segment: Segment, damaged: Amount): void {
    this.book.segments.writeOff(segment, damaged);
    this.book.markChanged();
    this.site.reportDamagedRecords(damaged.records);
  }

  private async fetch(
    segments: readonly Segment[],
    visit: (segment: Segment, bytes: Buffer) => unknown,
  ): Promise<void> {
    for (let at = 0; at < segments.length; at += SEGMENTS_AT_ONCE) {
      const some = segments.slice(at, at + SEGMENTS_AT_ONCE);
      const values = await this.store.getMany(some.map((segment) => segment.key));
      some.forEach((segment, index) => {
        visit(segment, segment.unwritten ?? values[index] ?? Buffer.alloc(0));
      });
    }
  }
}
