import { readFrames, type Frame } from '../format/frames.js';
import type { Entry } from '../state/entry.js';
import type { RecordBook } from '../state/record-book.js';
import type { Segment } from '../state/segment.js';
import type { LevelStore } from '../storage/level-store.js';
import type { Site } from '../storage/site.js';

const SEGMENTS_AT_ONCE = 16;

/** Fetches payloads from their segments. No commit may run meanwhile, as it could move them. */
export class PayloadReader {
  /** Small pages come from the same segment many times in a row. */
  private last: { segment: Segment; frames: Map<number, Frame> } | undefined;

  constructor(
    private readonly store: LevelStore,
    private readonly book: RecordBook,
    private readonly site: Site,
  ) {}

  /** Hands over a copy of each payload. One that is damaged is reported and left out. */
  async read(
    entries: readonly Entry[],
    take: (entry: Entry, payload: Uint8Array) => void,
  ): Promise<void> {
    const wanted = new Map<Segment, Entry[]>();
    for (const entry of entries) {
      if (entry.payload !== undefined) take(entry, entry.payload);
      else if (entry.segment === undefined) continue;
      else if (wanted.has(entry.segment)) wanted.get(entry.segment)!.push(entry);
      else wanted.set(entry.segment, [entry]);
    }
    const extract = (segment: Segment, frames: Map<number, Frame>): void => {
      this.last = { segment, frames };
      let lost = 0;
      for (const entry of wanted.get(segment) ?? []) {
        // It may have been replaced or removed while the segment was read.
        if (entry.segment !== segment) continue;
        const frame = frames.get(entry.slot);
        if (frame?.sequence === entry.sequence) take(entry, Buffer.from(frame.payload));
        else {
          this.book.segments.release(entry);
          this.book.markChanged();
          lost++;
        }
      }
      this.site.reportDamagedRecords(lost);
      wanted.delete(segment);
    };

    if (this.last !== undefined) extract(this.last.segment, this.last.frames);
    const segments = [...wanted.keys()];
    for (let at = 0; at < segments.length; at += SEGMENTS_AT_ONCE) {
      const some = segments.slice(at, at + SEGMENTS_AT_ONCE);
      const values = await this.store.getMany(some.map((segment) => segment.key));
      some.forEach((segment, index) => {
        extract(segment, readFrames(segment.unwritten ?? values[index] ?? Buffer.alloc(0)));
      });
    }
  }
}
