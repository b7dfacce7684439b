import type { Amount, LaneKey } from '../../core/model/ports/journal.js';
import type { Sliced } from '../storage/slices.js';
import { Column } from './column.js';
import { orderOf, ROWS_A_SLICE } from './row-order.js';
import type { RowTable } from './row-table.js';

const END = 0xffffffff;

/** What one lane has left to read, sealed or not. */
export interface UnreadLane {
  readonly key: LaneKey;
  records: number;
  bytes: number;
  /** Its oldest row, or one before that which has been taken. */
  head: number;
}

interface Cursor {
  readonly lane: UnreadLane;
  row: number;
  sequence: number;
}

/** Chains each lane's rows, oldest first, so that a lane can be read without the others. */
export class LaneIndex {
  private readonly lanes: UnreadLane[] = [];
  private readonly numbers = new Map<LaneKey, number>();
  /** For each row: until `link`, the number of its lane; from then on, that lane's next row. */
  private readonly links = new Column(Uint32Array);

  constructor(readonly rows: RowTable) {}

  lane(key: LaneKey): UnreadLane {
    return this.lanes[this.numberOf(key)]!;
  }

  assign(row: number, key: LaneKey): void {
    this.links.set(row, this.numberOf(key));
  }

  /** For a row that is never to be read. */
  withhold(row: number): void {
    this.links.set(row, END);
  }

  /** Call it once every row is there. Returns the rows of which a later segment has a newer copy. */
  *link(): Sliced<number[]> {
    const { rows, links } = this;
    const order = yield* orderOf(rows);
    const outdated: number[] = [];
    let later = NaN;
    for (let at = rows.length - 1; at >= 0; at--) {
      const row = order?.[at] ?? at;
      const lane = this.lanes[links.get(row)];
      if (rows.sequenceOf(row) === later) {
        outdated.push(row);
      } else if (lane !== undefined) {
        links.set(row, lane.head);
        lane.head = row;
        lane.records++;
        lane.bytes += rows.bytesOf(row);
      }
      later = rows.sequenceOf(row);
      if (at > 0 && at % ROWS_A_SLICE === 0) yield;
    }
    return outdated;
  }

  /** The lanes that have any left. */
  unread(): Map<LaneKey, Amount> {
    const left = this.lanes.filter((lane) => lane.records > 0);
    if (left.length === 0) this.links.clear();
    return new Map(left.map(({ key, records, bytes }) => [key, { records, bytes }]));
  }

  /** The rows that are not taken, oldest first. A lane is left out from when it is not wanted. */
  *walk(isWanted: (lane: UnreadLane) => boolean): Generator<readonly [UnreadLane, number]> {
    // Newest first, so that the next is the cheapest to take.
    const cursors: Cursor[] = [];
    for (const lane of this.lanes) {
      if (lane.records === 0 || !isWanted(lane)) continue;
      const row = (lane.head = this.untakenFrom(lane.head));
      if (row !== END) cursors.push({ lane, row, sequence: this.rows.sequenceOf(row) });
    }
    cursors.sort((a, b) => b.sequence - a.sequence);
    for (let cursor; (cursor = cursors.pop());) {
      if (!isWanted(cursor.lane)) continue;
      yield [cursor.lane, cursor.row];
      if (cursor.lane.records === 0) continue;
      cursor.row = this.untakenFrom(this.links.get(cursor.row));
      if (cursor.row === END) continue;
      cursor.sequence = this.rows.sequenceOf(cursor.row);
      insert(cursors, cursor);
    }
  }

  private untakenFrom(first: number): number {
    let row = first;
    while (row !== END && this.rows.isTaken(row)) row = this.links.get(row);
    return row;
  }

  private numberOf(key: LaneKey): number {
    let number = this.numbers.get(key);
    if (number === undefined) {
      number = this.lanes.push({ key, records: 0, bytes: 0, head: END }) - 1;
      this.numbers.set(key, number);
    }
    return number;
  }
}

function insert(cursors: Cursor[], cursor: Cursor): void {
  let [low, high] = [0, cursors.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (cursors[middle]!.sequence > cursor.sequence) low = middle + 1;
    else high = middle;
  }
  cursors.splice(low, 0, cursor);
}
