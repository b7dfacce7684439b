// With `spill`, the limits on memory refuse nothing. They say when items leave for the disk.
//
//   a write ─▶ its lane's waiting store ──memory is short──▶ the end of that lane's cursor
//
// Every write is in the journal already, so to spill is only to let go of the item. The oldest
// that wait go first, which keeps the lane's order, and they come back as a replay does.
import type { LaneSet } from '../lanes/lane-set.js';
import type { Lane } from '../lanes/lane.js';
import { BufferFullError } from '../model/errors/errors.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { ItemRecord } from '../model/record.js';
import { HeapGauge } from '../runtime/heap.js';
import { RECORD_BYTES } from '../runtime/weigh.js';
import type { HeapLimit } from './heap-limit.js';
import { type CapacityLimit, type Limit, takesRoom } from './limits.js';
import type { Need } from './prepare.js';

/** The share of the heap that held items may take. From half of it, lanes deliver. */
const HEAP_SHARE = 1 / 4;
/** The share that the writes which await a commit may come to, though most of that is outside it. */
const UNSYNCED_SHARE = 1 / 2;
/** It looks again after this many writes, or bytes, even if no limit is near. */
const LOOK = { writes: 256, bytes: 256 * 1024 };
/** How many items leave at once beyond those that must. More would hold up the event loop. */
const MAX_AHEAD = 4096;
/** The lanes that deliver keep this share of the memory, however much those that are stuck hold. */
const KEPT_SHARE = 1 / 4;

export class SpillLimit<T> implements Limit {
  /** What is on disk is not dropped. */
  readonly isEasedByDrops = false;
  readonly steadyBelow = Infinity;
  private readonly ledger = this.lanes.ledger;
  private readonly settings = this.lanes.settings;
  private readonly cursor = this.lanes.cursor!;
  private readonly heapBytes = new HeapGauge().size;
  private readonly scale = this.cursor.scale;
  private readonly sinceLook = { writes: 0, bytes: 0 };
  /** With many groups a look is dear, so this many writes share one. */
  private leastWrites = 0;
  private isPressing = false;
  private isWaitingForDisk = false;

  constructor(
    private readonly lanes: LaneSet<T>,
    private readonly journal: JournalSession,
    private readonly capacity: CapacityLimit,
    private readonly heap: HeapLimit | undefined,
  ) {}

  get isReached(): boolean {
    return this.isBehind || this.memoryLimits.some((limit) => limit.isReached);
  }

  /** Whether the last write calls for `update`. */
  get isDue(): boolean {
    const { writes, bytes } = this.sinceLook;
    if (writes < this.leastWrites && bytes < LOOK.bytes) return false;
    return writes >= LOOK.writes || bytes >= LOOK.bytes || this.ledger.held > this.mostItems;
  }

  refuses(needs: readonly Need[]): boolean {
    if (this.isBehind && takesRoom(needs)) {
      this.awaitDisk();
      return true;
    }
    if (!this.canSpill && this.memoryLimits.some((limit) => limit.refuses(needs))) return true;
    for (const { item, payload } of needs) {
      if (payload === undefined) continue;
      this.scale.note(item, payload.length);
      this.sinceLook.writes++;
      this.sinceLook.bytes += payload.length;
    }
    return false;
  }

  fullError(needs: readonly Need[]): BufferFullError {
    const limit = this.memoryLimits.find((each) => each.refuses(needs));
    const detail = "its journal's disk is behind the writes; await pushAsync to keep pace with it";
    return limit?.fullError(needs) ?? new BufferFullError(this.settings.name, 'disk', detail);
  }

  update(): void {
    if (!this.isDue) return;
    this.sinceLook.writes = this.sinceLook.bytes = 0;
    const most = this.mostItems;
    const { held, spilled } = this.ledger;
    this.isPressing = this.heap !== undefined && 2 * held > this.fitInHeap;
    if (!this.canSpill || (held <= most && spilled === 0)) return;
    this.leastWrites = Math.floor(this.lanes.size / 16);
    this.relieve(most);
  }

  takePressure(): boolean {
    const { isPressing } = this;
    this.isPressing = false;
    return isPressing;
  }

  /** Not before it is known what is on disk, nor while what went there might be lost unseen. */
  private get canSpill(): boolean {
    return this.cursor.isCounted && this.journal.failure === undefined;
  }

  /** The limits that refuse while it cannot spill. A journal that is opening will soon take all. */
  private get memoryLimits(): Limit[] {
    if (this.canSpill) return [];
    const limits = [this.heap, this.cursor.isCounted ? this.capacity : undefined];
    return limits.filter((limit) => limit !== undefined);
  }

  /** A write stays in memory until its commit, and a writer that never yields lets none begin. */
  private get isBehind(): boolean {
    const { unsyncedWrites, unsyncedBytes } = this.journal;
    const weight = unsyncedBytes + unsyncedWrites * RECORD_BYTES;
    return this.ledger.spilled > 0 && weight > UNSYNCED_SHARE * this.heapBytes;
  }

  private awaitDisk(): void {
    if (this.isWaitingForDisk) return;
    this.isWaitingForDisk = true;
    const tell = (): void => {
      this.isWaitingForDisk = false;
      this.ledger.changeHeld(0, 0);
    };
    // After a failed commit, those that wait are let in by the first outcome.
    this.journal.sync().then(tell, () => (this.isWaitingForDisk = false));
  }

  private get fitInHeap(): number {
    return Math.floor((HEAP_SHARE * this.heapBytes) / this.scale.recordWeight);
  }

  /** How many items memory has room for, at the size that they have now. */
  private get mostItems(): number {
    const { heap } = this;
    const byHeap = heap && (heap.isReached ? this.ledger.held >> 1 : this.fitInHeap);
    return Math.min(this.cursor.itemCapacity, byHeap ?? Infinity);
  }

  private relieve(most: number): void {
    const { lanes, ledger } = this;
    const waiting = lanes.all.filter((lane) => lane.waiting.size > 0);
    // Their items would wait long in memory, and are cheapest to spill before their commit.
    let ahead = MAX_AHEAD;
    for (const lane of waiting) {
      if (lane.unread > most) ahead -= this.spill(lane, ahead);
    }
    if (ledger.held <= most) return;
    const target = most - Math.min(MAX_AHEAD, most >> 3);
    const kept = Math.floor((KEPT_SHARE * most) / lanes.size);
    for (const lane of waiting.sort((a, b) => b.waiting.size - a.waiting.size)) {
      const isStuck = lane.isFailing || this.cursor.isShut(lane.key);
      const spare = isStuck ? Infinity : lane.waiting.size + lane.taken.size - kept;
      this.spill(lane, Math.min(spare, ledger.held - target));
      if (ledger.held <= target) return;
    }
  }

  /** Returns how many of the lane's oldest waiting items it has spilled. */
  private spill(lane: Lane<T>, most: number): number {
    const count = Math.min(most, lane.waiting.size);
    if (count <= 0) return 0;
    const { since } = lane.waiting;
    const list = lane.takeToSpill(count);
    const records = list.records();
    const awaited = records.filter(({ waiters }) => waiters !== undefined);
    const amount = this.journal.spill(lane.key, idsOf(records), new Set(idsOf(awaited)));
    this.cursor.add(lane.key, amount, since, awaited);
    // The room that this frees is told by the update in progress.
    this.ledger.held -= count;
    this.ledger.bytes -= list.bytes;
    lane.followCursor();
    return count;
  }
}

function idsOf<T>(records: readonly ItemRecord<T>[]): number[] {
  return records.map(({ journalId }) => journalId!);
}
