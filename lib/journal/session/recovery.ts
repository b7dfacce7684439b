import type { LaneKey, Parking, Seal } from '../../core/model/ports/journal.js';
import { readFrames, type Frame } from '../format/frames.js';
import { causeKey, parkingKey, parseKey, removalsKey } from '../format/keys.js';
import { decodeCause, decodeLetter, type Cause, type Letter } from '../format/letters.js';
import { decodeSeal, unwrapNote } from '../format/notes.js';
import type { Batch, Entry } from '../state/entry.js';
import type { LaneIndex } from '../state/lane-index.js';
import type { RecordBook } from '../state/record-book.js';
import { isRemoved, Segment } from '../state/segment.js';
import type { Site } from '../storage/site.js';
import type { Sliced } from '../storage/slices.js';
import type { Found, UnreadBatch } from './backlog.js';

/** What this session makes of the records that it finds. */
export interface Sorting {
  laneOf(route: number, group: string | number | undefined): LaneKey;
  /** Whether the codec may be given a record of the codec with this id. */
  canDecode(codec: string | undefined): boolean;
}

const LETTERS_A_SLICE = 10_000;

const bySequence = (a: Entry, b: Entry): number => a.sequence - b.sequence;

/**
 * Fills the book from one scan of the store, keeping no payload. As
 * LevelDB may have dropped a damaged commit, it takes nothing that a note mentions for granted.
 */
export class Recovery {
  private readonly seals: { seal: Seal; sequences: number[] }[] = [];
  private readonly causes = new Map<string, Cause>();
  private readonly removals = new Map<number, Buffer>();
  private readonly letters = new Map<number, Letter>();
  /** By sequence, those that a note mentions. Any other record is a row. */
  private readonly noted = new Map<number, Entry | undefined>();
  /** How many records each other codec has. */
  private readonly withheld = new Map<string | undefined, number>();
  private damagedRecords = 0;
  private damagedNotes = 0;

  constructor(
    private readonly book: RecordBook,
    private readonly lanes: LaneIndex,
    private readonly sorting: Sorting,
    private readonly site: Site,
  ) {}

  visit(key: string, value: Buffer): void {
    const parsed = parseKey(key);
    if (parsed?.kind === 'segment') {
      this.visitSegment(new Segment(parsed.segment, parsed.slots, value.length), value);
      return;
    }
    const body = unwrapNote(key, value);
    if (parsed === undefined || body === undefined) {
      // Under a damaged key there may be a whole segment.
      const records = readFrames(value).size;
      if (records > 0) this.damagedRecords += records;
      // A cause is counted through its letters.
      else if (parsed?.kind !== 'cause') this.damagedNotes++;
      this.book.deleteKey(key);
    } else if (parsed.kind === 'seal') {
      const stored = decodeSeal(parsed.batchId, body);
      this.seals.push(stored);
      for (const sequence of stored.sequences) this.noted.set(sequence, undefined);
    } else if (parsed.kind === 'cause') this.causes.set(parsed.name, decodeCause(body));
    else if (parsed.kind === 'removals') this.removals.set(parsed.segment, body);
    else this.visitLetter(parsed.sequence, body);
  }

  *finish(): Sliced<Found> {
    const { book } = this;
    for (const segment of this.removals.keys()) book.deleteKey(removalsKey(segment));
    for (const row of yield* this.lanes.link()) book.remove([this.lanes.rows.take(row).id]);
    const parked = yield* this.adoptLetters();
    const sealed = this.inLanes(
      this.seals.map((each) => this.adoptSeal(each.seal, each.sequences)),
    );
    this.site.reportDamagedRecords(this.damagedRecords);
    this.site.reportDamagedNotes(this.damagedNotes);
    for (const [codec, count] of this.withheld) this.site.reportOtherCodec(codec, count);
    return { ...parked, sealed };
  }

  private visitLetter(sequence: number, body: Buffer): void {
    const letter = decodeLetter(body);
    if (typeof letter.cause === 'string' && !this.causes.has(letter.cause)) {
      this.damagedNotes++;
      this.book.deleteKey(parkingKey(sequence));
      return;
    }
    this.letters.set(sequence, letter);
    this.noted.set(sequence, undefined);
  }

  private visitSegment(segment: Segment, bytes: Buffer): void {
    const { segments } = this.book;
    const removals = this.removals.get(segment.number);
    segment.removalsStored = this.removals.delete(segment.number);
    segments.nextSegment = Math.max(segments.nextSegment, segment.number + 1);

    const frames = readFrames(bytes);
    let damaged = 0;
    for (let slot = 0; slot < segment.slots; slot++) {
      const frame = frames.get(slot);
      frames.delete(slot);
      // A sequence that any stored frame has is not given out again, even if its record is gone.
      if (frame) segments.nextSequence = Math.max(segments.nextSequence, frame.sequence + 1);
      const isGone = isRemoved(removals, slot);
      if (frame && !isGone) this.visitFrame(segment, frame);
      else segment.markRemoved(slot);
      if (!frame && !isGone) damaged++;
    }
    segments.adopt(segment);
    this.damagedRecords += damaged + frames.size;
    if (damaged > 0 || segment.liveBytes === 0) {
      segments.touch(segment);
      this.book.markChanged();
    }
  }

  private visitFrame(segment: Segment, frame: Frame): void {
    const { sequence, route, label } = frame;
    this.book.segments.records++;
    const canDecode = this.sorting.canDecode(label?.codec);
    if (!canDecode) this.withheld.set(label?.codec, (this.withheld.get(label?.codec) ?? 0) + 1);
    if (!this.noted.has(sequence)) {
      const row = this.lanes.rows.add(segment, frame);
      if (canDecode) this.lanes.assign(row, this.sorting.laneOf(route, label?.group));
      else this.lanes.withhold(row);
      return;
    }
    // Two copies are left where the note of a removal was lost. The later segment has the newer.
    const older = this.noted.get(sequence);
    if (older !== undefined) this.book.remove([older.id]);
    const entry = this.book.entries.create(route).standFor(frame);
    segment.hold(entry, frame.slot);
    this.noted.set(sequence, entry);
  }

  private *adoptLetters(): Sliced<Omit<Found, 'sealed'>> {
    const { book } = this;
    const found: Omit<Found, 'sealed'> = { letters: [], parkings: [], indexes: [] };
    let last: { letter: Letter; parking: Parking } | undefined;
    for (const [sequence, letter] of this.letters) {
      const { cause, superseded, index } = letter;
      const entry = this.noted.get(sequence);
      if (entry === undefined) {
        book.deleteKey(parkingKey(sequence));
        continue;
      }
      const isNamed = typeof cause === 'string';
      book.parkings.adopt(entry, isNamed ? cause : undefined);
      if (!this.sorting.canDecode(entry.label.codec)) continue;
      // The letters of a batch mostly stand together, and there may be millions.
      if (last?.letter.cause !== cause || last.letter.superseded !== superseded) {
        last = { letter, parking: { ...(isNamed ? this.causes.get(cause)! : cause), superseded } };
      }
      found.parkings.push(last.parking);
      found.indexes.push(index);
      if (found.letters.push(entry) % LETTERS_A_SLICE === 0) yield;
    }
    for (const name of this.causes.keys()) {
      if (!book.parkings.hasCause(name)) book.deleteKey(causeKey(name));
    }
    return found;
  }

  private adoptSeal(seal: Seal, sequences: number[]): Batch {
    const members = sequences
      .map((sequence) => this.noted.get(sequence))
      .filter((entry): entry is Entry => entry?.parked === false && entry.batch === undefined);
    const intact = members.length === sequences.length;
    if (!intact) this.book.markChanged();
    return this.book.batches.adopt(seal, members, intact);
  }

  /** One batch that spans lanes takes all batches out of theirs, as any may have to follow it. */
  private inLanes(batches: readonly Batch[]): UnreadBatch[] {
    const keyOf = ({ route, label }: Entry): LaneKey => this.sorting.laneOf(route, label.group);
    const readable = batches
      .map((batch) => ({ seal: batch.seal, entries: batch.members().toSorted(bySequence) }))
      .filter(({ entries }) => entries.every(({ label }) => this.sorting.canDecode(label.codec)))
      .filter(({ entries }) => entries.length > 0)
      .sort((a, b) => bySequence(a.entries[0]!, b.entries[0]!));
    const spansLanes = readable.some(({ entries }) => new Set(entries.map(keyOf)).size > 1);
    return readable.map(({ seal, entries }) => {
      const lane = this.lanes.lane(spansLanes ? undefined : keyOf(entries[0]!));
      const bytes = entries.reduce((sum, entry) => sum + entry.bodyBytes, 0);
      lane.records += entries.length;
      lane.bytes += bytes;
      return { seal, lane, entries, bytes };
    });
  }
}
