import { LAST_KEY } from '../format/keys.js';
import type { Commit } from '../state/commit.js';
import type { RowTable } from '../state/row-table.js';
import type { SegmentSet } from '../state/segment-set.js';
import type { Segment } from '../state/segment.js';
import type { LevelStore } from '../storage/level-store.js';
import type { DiskBudget } from './disk-budget.js';
import type { PayloadReader } from './payload-reader.js';

const MIB = 1 << 20;
/** Less waste than this is not worth a rewrite, or a compaction, while there is room. */
const MIN_SEGMENT_WASTE = MIB;
const MIN_TABLE_WASTE = 16 * MIB;
/** How much of the sparse segments a commit reads, unless more keeps up with the writers. */
const MIN_REWRITE_BYTES = 4 * MIB;
/** How many it reads at once, which keeps a turn of the event loop short. */
const SEGMENTS_A_TURN = 8;
/** A store up to this size is compacted so fast that commits can wait for it. */
const MAX_PURGE_BYTES = 32 * MIB;

/**
 * Keeps disk use in step with what is undelivered. Both of its jobs wait until there is more
 * waste than live data, so each byte that they copy frees at least another. When room is short,
 * it compacts sooner.
 */
export class Reclaimer {
  private lastCommitBytes = 0;
  private deletedBytes = 0;
  private lastDeletedKey = '';
  private compacting = false;
  private stopped = false;

  constructor(
    private readonly store: LevelStore,
    private readonly segments: SegmentSet,
    private readonly rows: RowTable,
    private readonly reader: PayloadReader,
    private readonly budget: DiskBudget,
  ) {}

  get wantsRewrite(): boolean {
    const { totalBytes, liveBytes, sparse } = this.segments;
    if (this.stopped || sparse.size === 0) return false;
    const worthwhile = Math.min(MIN_SEGMENT_WASTE, this.budget.total / 32);
    return totalBytes - liveBytes > Math.max(worthwhile, liveBytes) && this.budget.leeway > 0;
  }

  /** Takes over the waste that earlier sessions left in the tables. */
  async start(): Promise<void> {
    this.deletedBytes = Math.max(0, (await this.store.tableBytes()) - this.segments.totalBytes);
    if (this.wantsCompaction) this.lastDeletedKey = LAST_KEY;
    await this.reclaim();
  }

  stop(): void {
    this.stopped = true;
  }

  /** Has the next commit move the records out of sparse segments, which it then deletes. */
  async rewrite(): Promise<void> {
    const wanted = Math.max(MIN_REWRITE_BYTES, 2 * this.lastCommitBytes);
    let budget = Math.min(wanted, this.budget.leeway);
    const some: Segment[] = [];
    for (const segment of this.segments.sparse) {
      if (segment.liveBytes === 0) continue;
      budget -= segment.bytes;
      if (some.push(segment) === SEGMENTS_A_TURN) await this.move(some.splice(0));
      if (budget <= 0) break;
    }
    await this.move(some);
  }

  afterCommit({ added, deleted, noteBytes }: Commit): void {
    this.lastCommitBytes = added.reduce((sum, segment) => sum + segment.bytes, 0);
    // Most notes are soon outdated.
    this.deletedBytes += noteBytes;
    for (const { bytes, key } of deleted) {
      this.deletedBytes += bytes;
      if (key > this.lastDeletedKey) this.lastDeletedKey = key;
    }
  }

  /** Frees what is deleted, if that is due. No commit may run until it resolves. */
  async reclaim(): Promise<void> {
    if (!this.isShortOfRoom || this.budget.stored > MAX_PURGE_BYTES) return this.compact();
    if (this.stopped || this.compacting) return;
    this.deletedBytes = 0;
    // A disk that fails here fails the next commit too, which reports it.
    await this.store.purge(this.budget.hasLongDiary).catch(() => undefined);
    this.budget.recount();
  }

  private async move(segments: readonly Segment[]): Promise<void> {
    const entries = segments.flatMap((segment) => this.rows.entriesIn(segment));
    const contents = await this.reader.read(entries);
    contents.forEach((content, at) => {
      const entry = entries[at]!;
      // It may have been replaced or removed while the segments were read.
      if (content === undefined || entry.segment === undefined) return;
      this.segments.store(entry, content.payload, entry.describe(content).label);
    });
    this.reader.giveUp(entries);
  }

  get isShortOfRoom(): boolean {
    const { budget, deletedBytes } = this;
    if (deletedBytes <= budget.stored / 32) return false;
    return deletedBytes > budget.room || budget.wouldTakeAfter(deletedBytes);
  }

  private get wantsCompaction(): boolean {
    const isWasteful = this.deletedBytes > Math.max(MIN_TABLE_WASTE, this.segments.totalBytes);
    return isWasteful || this.isShortOfRoom;
  }

  /** LevelDB compacts only as new data arrives, so by itself it would keep a drained backlog. */
  private compact(): void {
    if (this.compacting || this.stopped || !this.wantsCompaction) return;
    this.compacting = true;
    this.deletedBytes = 0;
    void this.store
      .compact(this.lastDeletedKey, this.segments.nextSegment)
      .catch(() => undefined)
      .then(() => {
        this.compacting = false;
        this.budget.recount();
        this.compact();
      });
  }
}
