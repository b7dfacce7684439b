import type { JournalRecord, Parking, Seal } from '../../core/model/ports/journal.js';
import { readFrames, type Frame } from '../format/frames.js';
import { parkingKey, parseKey, removalsKey } from '../format/keys.js';
import { decodeParking, decodeSeal, unwrapNote } from '../format/notes.js';
import type { Batch, Entry } from '../state/entry.js';
import type { RecordBook } from '../state/record-book.js';
import { Segment } from '../state/segment.js';
import type { Site } from '../storage/site.js';

export type ParkedRecord = JournalRecord & { readonly parking: Parking };

/** What earlier sessions left, each list oldest first. */
export interface Recovered {
  readonly parked: ParkedRecord[];
  readonly sealed: { readonly seal: Seal; readonly entries: Entry[] }[];
  readonly unsealed: Entry[];
}

const bySequence = (a: Entry, b: Entry): number => a.sequence - b.sequence;

/**
 * Fills the book from one scan of the store, keeping only the payloads of parked records. As
 * LevelDB may have dropped a damaged commit, it takes nothing that a note mentions for granted.
 */
export class Recovery {
  private readonly seals: { seal: Seal; sequences: number[] }[] = [];
  private readonly removals = new Map<number, Buffer>();
  private readonly parkings = new Map<number, Parking>();
  private readonly entries = new Map<number, Entry>();
  private readonly parked = new Map<Entry, ParkedRecord>();
  private damagedRecords = 0;
  private damagedNotes = 0;

  constructor(
    private readonly book: RecordBook,
    private readonly site: Site,
  ) {}

  visit(key: string, value: Buffer): void {
    const parsed = parseKey(key);
    if (parsed?.kind === 'segment') {
      this.visitSegment(
        new Segment(parsed.segment, parsed.slots, value.length),
        parsed.slots,
        value,
      );
      return;
    }
    const body = unwrapNote(key, value);
    if (parsed === undefined || body === undefined) {
      // Under a damaged key there may be a whole segment.
      const records = readFrames(value).size;
      if (records > 0) this.damagedRecords += records;
      else this.damagedNotes++;
      this.book.deleteKey(key);
    } else if (parsed.kind === 'seal') this.seals.push(decodeSeal(parsed.batchId, body));
    else if (parsed.kind === 'removals') this.removals.set(parsed.segment, body);
    else this.parkings.set(parsed.sequence, decodeParking(body));
  }

  finish(): Recovered {
    for (const segment of this.removals.keys()) this.book.deleteKey(removalsKey(segment));
    for (const sequence of this.parkings.keys()) {
      if (!this.entries.has(sequence)) this.book.deleteKey(parkingKey(sequence));
    }
    const sealed = this.seals
      .map(({ seal, sequences }) => this.adoptSeal(seal, sequences))
      .filter((batch) => batch.size > 0)
      .map((batch) => ({ seal: batch.seal, entries: batch.members().toSorted(bySequence) }))
      .sort((a, b) => bySequence(a.entries[0]!, b.entries[0]!));
    const entries = [...this.entries.values()].sort(bySequence);
    this.site.reportDamagedRecords(this.damagedRecords);
    this.site.reportDamagedNotes(this.damagedNotes);
    return {
      parked: entries.filter((entry) => entry.parked).map((entry) => this.parked.get(entry)!),
      sealed,
      unsealed: entries.filter((entry) => !entry.parked && entry.batch === undefined),
    };
  }

  private visitSegment(segment: Segment, slots: number, bytes: Buffer): void {
    const { segments } = this.book;
    const removals = this.removals.get(segment.number);
    if (removals !== undefined) segment.removals.set(removals.subarray(0, segment.removals.length));
    segment.removalsStored = this.removals.delete(segment.number);
    segments.nextSegment = Math.max(segments.nextSegment, segment.number + 1);

    const frames = readFrames(bytes);
    let damaged = 0;
    for (let slot = 0; slot < slots; slot++) {
      const frame = frames.get(slot);
      frames.delete(slot);
      // A sequence that any stored frame has is not given out again, even if its record is gone.
      if (frame) segments.nextSequence = Math.max(segments.nextSequence, frame.sequence + 1);
      if (segment.isRemoved(slot)) continue;
      if (frame) this.visitFrame(segment, frame);
      else {
        segment.markRemoved(slot);
        damaged++;
      }
    }
    segments.adopt(segment);
    this.damagedRecords += damaged + frames.size;
    if (damaged > 0 || segment.liveBytes === 0) {
      segments.touch(segment);
      this.book.markChanged();
    }
  }

  private visitFrame(segment: Segment, frame: Frame): void {
    const { sequence, route, payload } = frame;
    // Two copies are left where the note of a removal was lost. The later segment has the newer.
    const older = this.entries.get(sequence);
    if (older !== undefined) {
      older.parked = false;
      this.book.remove([older.id]);
    }
    const entry = this.book.create(route);
    entry.sequence = sequence;
    entry.payloadBytes = payload.length;
    segment.hold(entry, frame.slot);
    this.entries.set(sequence, entry);

    const parking = this.parkings.get(sequence);
    if (parking === undefined) return;
    entry.parked = true;
    this.parked.set(entry, { id: entry.id, route, payload: Buffer.from(payload), parking });
  }

  private adoptSeal(seal: Seal, sequences: number[]): Batch {
    const members = sequences
      .map((sequence) => this.entries.get(sequence))
      .filter((entry): entry is Entry => entry?.parked === false && entry.batch === undefined);
    const intact = members.length === sequences.length;
    if (!intact) this.book.markChanged();
    return this.book.batches.adopt(seal, members, intact);
  }
}
