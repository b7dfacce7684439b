import { LAST_KEY } from '../format/keys.js';
import type { Commit } from '../state/commit.js';
import type { Entry } from '../state/entry.js';
import type { SegmentSet } from '../state/segment-set.js';
import type { LevelStore } from '../storage/level-store.js';
import type { PayloadReader } from './payload-reader.js';

const MIB = 1 << 20;
/** Less waste than this is not worth a rewrite, or a compaction. */
const MIN_SEGMENT_WASTE = MIB;
const MIN_TABLE_WASTE = 16 * MIB;
/** How much of the sparse segments a commit reads, unless more keeps up with the writers. */
const MIN_REWRITE_BYTES = 4 * MIB;

/**
 * Keeps disk use in step with what is undelivered. Both of its jobs wait until there is more
 * waste than live data, so each byte that they copy frees at least another.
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
    private readonly reader: PayloadReader,
  ) {}

  get wantsRewrite(): boolean {
    const { totalBytes, liveBytes, sparse } = this.segments;
    const waste = totalBytes - liveBytes;
    return !this.stopped && sparse.size > 0 && waste > Math.max(MIN_SEGMENT_WASTE, liveBytes);
  }

  /** Takes over the waste that earlier sessions left in the tables. */
  async start(): Promise<void> {
    this.deletedBytes = Math.max(0, (await this.store.tableBytes()) - this.segments.totalBytes);
    if (this.wantsCompaction) this.lastDeletedKey = LAST_KEY;
    this.compact();
  }

  stop(): void {
    this.stopped = true;
  }

  /** Has the next commit move the records out of sparse segments, which it then deletes. */
  async rewrite(): Promise<void> {
    const entries: Entry[] = [];
    let budget = Math.max(MIN_REWRITE_BYTES, 2 * this.lastCommitBytes);
    for (const segment of this.segments.sparse) {
      if (segment.liveBytes === 0) continue;
      budget -= segment.bytes;
      for (const entry of segment.entries) if (entry !== undefined) entries.push(entry);
      if (budget <= 0) break;
    }
    await this.reader.read(entries, (entry, payload) => this.segments.store(entry, payload));
  }

  afterCommit({ added, deleted }: Commit): void {
    this.lastCommitBytes = added.reduce((sum, segment) => sum + segment.bytes, 0);
    for (const { bytes, key } of deleted) {
      this.deletedBytes += bytes;
      if (key > this.lastDeletedKey) this.lastDeletedKey = key;
    }
    this.compact();
  }

  private get wantsCompaction(): boolean {
    return this.deletedBytes > Math.max(MIN_TABLE_WASTE, this.segments.totalBytes);
  }

  /** LevelDB compacts only as new data arrives, so by itself it would keep a drained backlog. */
  private compact(): void {
    if (this.compacting || this.stopped || !this.wantsCompaction) return;
    this.compacting = true;
    this.deletedBytes = 0;
    void this.store
      .compact(this.lastDeletedKey)
      // A disk that fails here fails the next commit too, which reports it.
      .catch(() => undefined)
      .then(() => {
        this.compacting = false;
        this.compact();
      });
  }
}
