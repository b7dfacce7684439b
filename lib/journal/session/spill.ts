import type { Amount, JournalRecord, LaneKey } from '../../core/model/ports/journal.js';
import { type Content, HEADER_BYTES, MAX_SLOTS } from '../format/frames.js';
import type { Commit } from '../state/commit.js';
import { type Entry, toRecord } from '../state/entry.js';
import type { RecordBook } from '../state/record-book.js';
import { MAX_SEGMENT_BYTES } from '../state/segment-set.js';
import type { Segment } from '../state/segment.js';
import { nextTurn } from '../storage/slices.js';
import type { DiskBudget } from './disk-budget.js';
import type { PageLimits } from './page-limits.js';
import type { PayloadReader } from './payload-reader.js';

/** A lane's tail is worth a segment from this size on, or from so many records. */
const MIN_SEGMENT_BYTES = 48 * 1024;
const MIN_SEGMENT_RECORDS = { least: 8, most: 512 };
/** With many lanes segments get smaller, so that all tails together hold about this many. */
const TAIL_RECORDS = 1 << 16;
/** How much a commit reads back to pack it. */
const REREAD_BYTES = 4 << 20;
/** So many segments take a few milliseconds to read back, or to write. */
const SEGMENTS_A_TURN = 4;

/** One lane's spilled records, oldest first: its head, its segments, then its tail. */
class SpilledLane {
  records = 0;
  bytes = 0;
  head: Entry[] = [];
  readonly segments: Segment[] = [];
  tail: Entry[] = [];
  tailBytes = 0;
  /** How many have joined those three, and left them. */
  joined = 0;
  left = 0;
  /** The records that keep their ids, and so are not packed. Each comes after so many others. */
  readonly kept = new Map<Entry, number>();

  constructor(readonly key: LaneKey) {}

  countOut(records: number, bytes: number, notKept = records): void {
    this.records -= records;
    this.bytes -= bytes;
    this.left += notKept;
  }

  /** Its records in order, as far as they can be had without opening a segment. */
  *inReach(): Generator<Entry> {
    const kept = this.kept.entries();
    let next = kept.next().value;
    let place = this.left;
    for (const entries of this.segments.length > 0 ? [this.head] : [this.head, this.tail]) {
      for (const entry of entries) {
        for (; next !== undefined && next[1] <= place; next = kept.next().value) yield next[0];
        yield entry;
        place++;
      }
    }
    for (; next !== undefined && next[1] <= place; next = kept.next().value) yield next[0];
  }
}

/** The front of a lane's tail, which is to be one segment. */
interface Chunk {
  readonly lane: SpilledLane;
  readonly entries: readonly Entry[];
  readonly frameBytes: number;
}

/**
 * The records of this session that the buffer has let go of, until it reads them back.
 *
 *     add ─▶ tail ──pack──▶ segments ──open──▶ head ─▶ read
 *              └───────────────────────────────────────▶ read, if nothing is before it
 *
 * Packing writes a lane's records to segments of their own, and forgets their entries. So the heap
 * holds one object for a segment and none for a record, a lane is read without the others, and one
 * that is stuck keeps none of their space. The files do not show it: a packed record has only moved.
 */
export class Spill {
  private readonly lanes = new Map<LaneKey, SpilledLane>();
  /** The lanes whose tails are worth a segment. */
  private readonly ripe = new Set<SpilledLane>();

  constructor(
    private readonly book: RecordBook,
    private readonly reader: PayloadReader,
    private readonly budget: DiskBudget,
  ) {}

  get wantsPacking(): boolean {
    return this.ripe.size > 0 && this.budget.leeway > MAX_SEGMENT_BYTES;
  }

  get unread(): Iterable<Amount & { readonly key: LaneKey }> {
    return this.lanes.values();
  }

  add(key: LaneKey, records: readonly number[], kept: ReadonlySet<number>): Amount {
    let lane = this.lanes.get(key);
    if (lane === undefined) this.lanes.set(key, (lane = new SpilledLane(key)));
    let bytes = 0;
    for (const id of records) {
      const entry = this.book.entries.get(id)!;
      bytes += entry.bodyBytes;
      if (kept.has(id)) {
        lane.kept.set(entry, lane.joined);
        continue;
      }
      lane.tail.push(entry);
      lane.tailBytes += entry.frameBytes;
      lane.joined++;
    }
    lane.records += records.length;
    lane.bytes += bytes;
    this.classify(lane);
    return { records: records.length, bytes };
  }

  /** Takes out a record that has kept its id. Undefined if it has been read. */
  takeBack(key: LaneKey, record: number): Amount | undefined {
    const lane = this.lanes.get(key);
    const entry = this.book.entries.get(record);
    if (entry === undefined || !lane?.kept.has(entry)) return undefined;
    this.take(lane, [entry]);
    return { records: 1, bytes: entry.bodyBytes };
  }

  /** Adds segments to the commit. All is read first, since a commit that is dropped must be empty. */
  async pack(commit: Commit): Promise<void> {
    const chunks = this.choose();
    const contents: (Content | undefined)[][] = [];
    for (let at = 0; at < chunks.length; at += SEGMENTS_A_TURN) {
      const some = chunks.slice(at, at + SEGMENTS_A_TURN);
      const read = await this.reader.read(
        ([] as Entry[]).concat(...some.map(({ entries }) => entries)),
      );
      for (const { entries } of some) contents.push(read.splice(0, entries.length));
    }
    this.book.segments.numberWaiting();
    const packed = new Map<SpilledLane, number>();
    for (const [at, chunk] of chunks.entries()) {
      this.write(commit, chunk, contents[at]!);
      packed.set(chunk.lane, (packed.get(chunk.lane) ?? 0) + chunk.entries.length);
      if ((at + 1) % SEGMENTS_A_TURN !== 0) continue;
      this.budget.beforeCommit(commit.bytes);
      await nextTurn();
    }
    for (const [lane, count] of packed) {
      lane.tail = lane.tail.slice(count);
      this.classify(lane);
    }
  }

  /** The next records of the lanes that want any, or undefined. A rejection has taken none. */
  async read(newLimits: () => PageLimits): Promise<JournalRecord[] | undefined> {
    const opened = await this.open(newLimits());
    const frameOf = ({ id }: Entry): Content | undefined =>
      id >= opened.firstId ? opened.frames[id - opened.firstId] : undefined;
    const limits = newLimits();
    const parts = new Map<SpilledLane, Entry[]>();
    for (const lane of this.lanes.values()) {
      const part: Entry[] = [];
      for (const entry of lane.inReach()) {
        if (!limits.wants(lane) || !limits.add(lane, 1, entry.bodyBytes)) break;
        part.push(entry);
      }
      if (part.length > 0) parts.set(lane, part);
    }
    if (parts.size === 0) return undefined;
    const unknown = [...parts.values()].flatMap((part) => part.filter((entry) => !frameOf(entry)));
    const read = await this.reader.read(unknown);
    this.reader.giveUp(unknown.filter((_, at) => read[at] === undefined));
    const records: JournalRecord[] = [];
    let next = 0;
    for (const [lane, chosen] of parts) {
      const part: Entry[] = [];
      for (const entry of chosen) {
        const content = frameOf(entry) ?? read[next++];
        // It may have been taken back meanwhile.
        if (this.book.entries.get(entry.id) === undefined) continue;
        part.push(entry);
        if (content !== undefined) records.push(toRecord(entry.id, content));
      }
      if (part.length > 0) this.take(lane, part);
    }
    return records;
  }

  /** Lanes take turns, since they mostly want the same segments read back. */
  private choose(): Chunk[] {
    const chunks: Chunk[] = [];
    let room = this.budget.leeway;
    let reread = 0;
    const left = new Map([...this.ripe].map((lane) => [lane, { at: 0, bytes: lane.tailBytes }]));
    while (left.size > 0) {
      for (const [lane, rest] of left) {
        const chunk = chunkOf(lane, rest.at);
        const isStored = chunk.entries[0]!.payload === undefined;
        if (isStored && chunks.length > 0 && (reread >= REREAD_BYTES || room < chunk.frameBytes)) {
          left.delete(lane);
          continue;
        }
        if (isStored) [reread, room] = [reread + chunk.frameBytes, room - chunk.frameBytes];
        chunks.push(chunk);
        rest.at += chunk.entries.length;
        rest.bytes -= chunk.frameBytes;
        if (!this.isWorthSegment(lane.tail.length - rest.at, rest.bytes)) left.delete(lane);
      }
    }
    return chunks;
  }

  private write(commit: Commit, chunk: Chunk, contents: readonly (Content | undefined)[]): void {
    const { book } = this;
    const { lane, entries } = chunk;
    lane.tailBytes -= chunk.frameBytes;
    const damaged = entries.filter((_, at) => contents[at] === undefined);
    this.reader.giveUp(damaged);
    lane.countOut(damaged.length, bodyBytesOf(damaged));
    const sound = entries.filter((_, at) => contents[at] !== undefined);
    if (sound.length === 0) return;
    const payloads = contents
      .filter((content) => content !== undefined)
      .map(({ payload }) => payload);
    lane.segments.push(book.segments.writeApart(commit, sound, payloads));
    for (const { id } of sound) book.entries.take(id);
  }

  /** Gives entries again to the segments that this page may reach. Their ids are in a row. */
  private async open(limits: PageLimits): Promise<{ firstId: number; frames: Content[] }> {
    const wanted: (readonly [SpilledLane, Segment])[] = [];
    for (const lane of this.lanes.values()) {
      if (!limits.wants(lane)) continue;
      if (!limits.add(lane, lane.head.length, bodyBytesOf(lane.head))) break;
      for (const segment of lane.segments) {
        if (!limits.wants(lane) || !limits.add(lane, segment.slots, segment.bytes)) break;
        wanted.push([lane, segment]);
      }
    }
    const frames = await this.reader.framesOf(wanted.map(([, segment]) => segment));
    const opened = { firstId: Infinity, frames: [] as Content[] };
    wanted.forEach(([lane, segment], at) => {
      lane.segments.shift();
      const lost = { records: segment.slots, bytes: segment.bytes - segment.slots * HEADER_BYTES };
      for (let slot = 0; slot < segment.slots; slot++) {
        const frame = frames[at]!.get(slot);
        if (frame === undefined) {
          segment.markRemoved(slot);
          continue;
        }
        const entry = this.book.entries.create(frame.route).standFor(frame);
        segment.seat(entry, slot);
        if (opened.frames.push(frame) === 1) opened.firstId = entry.id;
        lane.head.push(entry);
        lost.records--;
        lost.bytes -= entry.bodyBytes;
      }
      if (lost.records === 0) return;
      this.reader.giveUpSlots(segment, lost);
      lane.countOut(lost.records, lost.bytes);
      this.classify(lane);
    });
    return opened;
  }

  private take(lane: SpilledLane, part: readonly Entry[]): void {
    const others = lane.kept.size === 0 ? part : part.filter((entry) => !lane.kept.delete(entry));
    const fromTail = lane.tail.splice(0, Math.max(0, others.length - lane.head.length));
    for (const entry of fromTail) lane.tailBytes -= entry.frameBytes;
    if (others.length > 0) lane.head = lane.head.slice(others.length);
    lane.countOut(part.length, bodyBytesOf(part), others.length);
    this.classify(lane);
  }

  private classify(lane: SpilledLane): void {
    if (this.isWorthSegment(lane.tail.length, lane.tailBytes)) this.ripe.add(lane);
    else this.ripe.delete(lane);
    if (lane.records === 0 && this.lanes.get(lane.key) === lane) this.lanes.delete(lane.key);
  }

  private isWorthSegment(records: number, bytes: number): boolean {
    const { least, most } = MIN_SEGMENT_RECORDS;
    const enough = Math.max(least, Math.min(most, TAIL_RECORDS / this.lanes.size));
    return records >= enough || bytes >= MIN_SEGMENT_BYTES;
  }
}

function bodyBytesOf(entries: readonly Entry[]): number {
  return entries.reduce((sum, entry) => sum + entry.bodyBytes, 0);
}

function chunkOf(lane: SpilledLane, start: number): Chunk {
  const { tail } = lane;
  let end = start + 1;
  let { frameBytes } = tail[start]!;
  for (; end < tail.length && end - start < MAX_SLOTS; end++) {
    if (frameBytes + tail[end]!.frameBytes > MAX_SEGMENT_BYTES) break;
    frameBytes += tail[end]!.frameBytes;
  }
  return { lane, entries: tail.slice(start, end), frameBytes };
}
