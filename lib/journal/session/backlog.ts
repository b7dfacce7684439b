import type {
  Allowance,
  Amount,
  JournalRecord,
  ParkedRecord,
  Parking,
  ReplayGroup,
  Seal,
} from '../../core/model/ports/journal.js';
import { toRecord, type Entry } from '../state/entry.js';
import type { LaneIndex, UnreadLane } from '../state/lane-index.js';
import type { RecordBook } from '../state/record-book.js';
import type { RowTable } from '../state/row-table.js';
import { nextTurn } from '../storage/slices.js';
import { PageLimits } from './page-limits.js';
import type { PayloadReader } from './payload-reader.js';
import type { Spill } from './spill.js';

/** The caller decodes this much in one turn of the event loop. */
const TURN_RECORDS = 2000;
const TURN_BYTES = 1 << 18;

/** A batch of an earlier session. */
export interface UnreadBatch {
  readonly seal: Seal;
  readonly lane: UnreadLane;
  readonly entries: readonly Entry[];
  readonly bytes: number;
}

/** What a start has found, beside the rows. Both lists are oldest first. */
export interface Found {
  readonly sealed: readonly UnreadBatch[];
  readonly letters: Entry[];
  /** That of each letter. The letters of a batch share one. */
  readonly parkings: Parking[];
  /** Each letter's `index`, which is kept apart so that many can share a parking. */
  readonly indexes: (number | undefined)[];
}

type LaneRow = readonly [UnreadLane, number];

/** Hands out what was pending before this session, and then what was spilled, page by page. */
export class Backlog {
  private sealed: readonly UnreadBatch[];
  /** Newest first, so that a page leaves from the end. */
  private readonly letters: Entry[];
  private readonly parkings: Parking[];
  private readonly indexes: (number | undefined)[];
  private readonly rows: RowTable;

  constructor(
    found: Found,
    private readonly lanes: LaneIndex,
    private readonly spill: Spill,
    private readonly reader: PayloadReader,
    private readonly book: RecordBook,
  ) {
    this.sealed = found.sealed;
    this.letters = found.letters.reverse();
    this.parkings = found.parkings.reverse();
    this.indexes = found.indexes.reverse();
    this.rows = lanes.rows;
  }

  async nextLetters(): Promise<ParkedRecord[]> {
    const { letters } = this;
    const page: ParkedRecord[] = [];
    while (page.length === 0 && letters.length > 0) {
      let start = letters.length;
      for (let bytes = 0; start > 0 && bytes < TURN_BYTES; bytes += letters[--start]!.bodyBytes) {
        if (letters.length - start === TURN_RECORDS) break;
      }
      const contents = await this.reader.read(letters.slice(start));
      const [entries, parkings] = [letters.splice(start), this.parkings.splice(start)];
      const indexes = this.indexes.splice(start);
      this.reader.giveUp(entries.filter((_, at) => contents[at] === undefined));
      contents.forEach((content, at) => {
        const parking = { ...parkings[at]!, index: indexes[at] };
        if (content) page.push({ ...toRecord(entries[at]!.id, content), parking });
      });
    }
    return page.reverse();
  }

  /** After a rejection, the next call tries the same page. */
  async next(most: Amount, allowance: Allowance | undefined): Promise<ReplayGroup[]> {
    for (;;) {
      // Choosing a page, reading it, noting it and the caller's taking it in are each enough for a turn.
      await nextTurn();
      const newLimits = (): PageLimits => new PageLimits(most, allowance);
      const page =
        (await this.nextSealed(newLimits())) ??
        (await this.nextUnsealed(newLimits())) ??
        (await this.nextSpilled(newLimits));
      if (page === undefined) return [];
      // A page is empty if all of it is damaged, and that is not the end.
      if (page.length === 0) continue;
      await nextTurn();
      return page;
    }
  }

  async sift(keep: (record: Omit<JournalRecord, 'id'>) => boolean): Promise<void> {
    for (const { entries } of this.sealed) {
      for (const content of await this.reader.read(entries))
        if (content) keep(toRecord(0, content));
    }
    let page: LaneRow[] = [];
    let bytes = 0;
    const siftPage = async (): Promise<void> => {
      const contents = await this.reader.read(page.map(([, row]) => this.rows.placeOf(row)));
      contents.forEach((content, at) => {
        if (content && !keep(toRecord(0, content))) this.book.remove([this.take(page[at]!).id]);
      });
      [page, bytes] = [[], 0];
    };
    for (const laneRow of this.lanes.walk(() => true)) {
      bytes += this.rows.bytesOf(laneRow[1]);
      if (page.push(laneRow) >= TURN_RECORDS || bytes >= TURN_BYTES) await siftPage();
    }
    await siftPage();
  }

  private async nextSealed(limits: PageLimits): Promise<ReplayGroup[] | undefined> {
    const batches = new Set<UnreadBatch>();
    for (const batch of this.sealed) {
      if (!limits.wants(batch.lane)) continue;
      if (!limits.add(batch.lane, batch.entries.length, batch.bytes)) break;
      batches.add(batch);
    }
    if (batches.size === 0) return undefined;
    const contents = await this.reader.read([...batches].flatMap(({ entries }) => entries));
    this.sealed = this.sealed.filter((batch) => !batches.has(batch));
    let at = 0;
    return [...batches].flatMap(({ seal, lane, entries, bytes }) => {
      lane.records -= entries.length;
      lane.bytes -= bytes;
      return this.groupOf(seal, entries, contents.slice(at, (at += entries.length)));
    });
  }

  private async nextUnsealed(limits: PageLimits): Promise<ReplayGroup[] | undefined> {
    const page: LaneRow[] = [];
    for (const laneRow of this.lanes.walk((lane) => limits.wants(lane))) {
      if (!limits.add(laneRow[0], 1, this.rows.bytesOf(laneRow[1]))) break;
      page.push(laneRow);
    }
    if (page.length === 0) return undefined;
    const contents = await this.reader.read(page.map(([, row]) => this.rows.placeOf(row)));
    await nextTurn();
    const entries = page.map((laneRow) => this.take(laneRow));
    return this.groupOf(undefined, entries, contents);
  }

  private async nextSpilled(newLimits: () => PageLimits): Promise<ReplayGroup[] | undefined> {
    const records = await this.spill.read(newLimits);
    return records && (records.length > 0 ? [{ seal: undefined, records }] : []);
  }

  private take([lane, row]: LaneRow): Entry {
    lane.records--;
    lane.bytes -= this.rows.bytesOf(row);
    return this.rows.take(row);
  }

  /** One group of the records that could be read, or none. */
  private groupOf(
    seal: Seal | undefined,
    entries: readonly Entry[],
    contents: Awaited<ReturnType<PayloadReader['read']>>,
  ): ReplayGroup[] {
    const records: JournalRecord[] = [];
    contents.forEach((content, at) => {
      if (content) records.push(toRecord(entries[at]!.describe(content).id, content));
    });
    this.reader.giveUp(entries.filter((_, at) => contents[at] === undefined));
    return records.length > 0 ? [{ seal, records }] : [];
  }
}
