import { DEFAULT_CODEC_ID } from '../../core/model/ports/codec.js';
import type {
  Allowance,
  Amount,
  DiskLimit,
  JournalRecord,
  JournalSession,
  LaneKey,
  ParkedRecord,
  Parking,
  ReplayGroup,
  Seal,
} from '../../core/model/ports/journal.js';
import { plus } from '../../core/model/ports/journal.js';
import { LabelMaker } from '../format/labels.js';
import { LaneIndex } from '../state/lane-index.js';
import { RecordBook } from '../state/record-book.js';
import { RowTable } from '../state/row-table.js';
import type { Claim } from '../storage/directory-lock.js';
import { DiskGauge } from '../storage/disk-gauge.js';
import { LevelStore } from '../storage/level-store.js';
import { Reserve } from '../storage/reserve.js';
import type { Site } from '../storage/site.js';
import { inSlices } from '../storage/slices.js';
import { Turns } from '../storage/turns.js';
import { Backlog } from './backlog.js';
import { Committer, type CommitHooks } from './committer.js';
import { DiskBudget } from './disk-budget.js';
import { PayloadReader } from './payload-reader.js';
import { Reclaimer } from './reclaimer.js';
import { Recovery, type Sorting } from './recovery.js';
import { Spill } from './spill.js';

export interface SessionOptions extends CommitHooks {
  readonly claim: Claim;
  readonly maxBytes?: number;
  /** Where its ids begin, at a multiple of 1,024. */
  readonly firstId?: number;
  /** Whether an empty journal's database is deleted at the close, so that none need look into it. */
  readonly leavesNothing?: boolean;
  /** Whether to hand out the records of every codec. */
  readonly takesAnyCodec?: boolean;
}

/** One buffer's use of one journal's directory, from open to close. */
export class LevelSession implements JournalSession {
  readonly opened: Promise<void>;

  private readonly store: LevelStore;
  private readonly book: RecordBook;
  private readonly lanes: LaneIndex;
  /** Opening, reads, commits and closing never overlap. */
  private readonly turns = new Turns();
  private readonly reader: PayloadReader;
  private readonly budget: DiskBudget;
  private readonly spilled: Spill;
  private readonly reclaimer: Reclaimer;
  private readonly committer: Committer;
  private readonly closing = new AbortController();
  /** Set by the first turn, unless it sets `refusal`. */
  private backlog: Backlog | undefined;
  /** Why the store is not open, and never will be. */
  private refusal: Error | undefined;
  private appended = false;
  private closed: Promise<void> | undefined;

  constructor(
    private readonly site: Site,
    private readonly options: SessionOptions,
  ) {
    const { firstId = 0, maxBytes = Infinity } = options;
    const labels = new LabelMaker(site.codecId);
    const reserve = new Reserve(site);
    const book = (this.book = new RecordBook(labels, firstId, () => this.committer.schedule()));
    const store = (this.store = new LevelStore(site, reserve));
    const rows = new RowTable(book.entries);
    this.lanes = new LaneIndex(rows);
    this.reader = new PayloadReader(store, book, site);
    this.budget = new DiskBudget(maxBytes, book.segments, new DiskGauge(site), reserve, site.host);
    this.reclaimer = new Reclaimer(store, book.segments, rows, this.reader, this.budget);
    this.spilled = new Spill(book, this.reader, this.budget);
    const { reclaimer, budget, turns, spilled: spill } = this;
    this.committer = new Committer(
      { book, store, turns },
      { reclaimer, spill },
      budget,
      site,
      options,
    );
    this.opened = turns.take(() => this.open());
  }

  get directory(): string {
    return this.site.directory;
  }

  get failure(): Error | undefined {
    return this.committer.failure;
  }

  get unsyncedWrites(): number {
    return this.committer.unsyncedWrites;
  }

  get unsyncedBytes(): number {
    return this.budget.unwritten;
  }

  get isHalfFull(): boolean {
    return this.budget.isHalfFull;
  }

  get isBehind(): boolean {
    return this.budget.isBehind;
  }

  get isFull(): boolean {
    return this.budget.isFull;
  }

  /** Whether it has no record of any kind. */
  get isEmpty(): boolean {
    return this.book.segments.records === 0;
  }

  lacksRoom(records: number, payloadBytes: number): DiskLimit | undefined {
    const limit = this.budget.lacksRoom(records, payloadBytes);
    // What is deleted is freed after a commit, and no other may be coming.
    if (limit !== undefined && this.reclaimer.isShortOfRoom) this.book.markChanged();
    return limit;
  }

  neverFits(payloadBytes: number): boolean {
    return this.budget.neverFits(payloadBytes);
  }

  unread(): ReadonlyMap<LaneKey, Amount> {
    const lanes = this.backlog ? this.lanes.unread() : new Map<LaneKey, Amount>();
    for (const lane of this.spilled.unread) lanes.set(lane.key, plus(lanes.get(lane.key), lane));
    return lanes;
  }

  readLetters(): Promise<readonly ParkedRecord[]> {
    return this.withBacklog((backlog) => backlog.nextLetters());
  }

  spill(lane: LaneKey, records: readonly number[], kept: ReadonlySet<number>): Amount {
    const amount = this.spilled.add(lane, records, kept);
    if (this.spilled.wantsPacking) this.book.markChanged();
    return amount;
  }

  takeBack(lane: LaneKey, record: number): Amount | undefined {
    const amount = this.spilled.takeBack(lane, record);
    if (amount !== undefined) this.book.remove([record]);
    return amount;
  }

  read(records: number, bytes: number, allowance?: Allowance): Promise<readonly ReplayGroup[]> {
    return this.withBacklog((backlog) => backlog.next({ records, bytes }, allowance));
  }

  sift(keep: (record: Omit<JournalRecord, 'id'>) => boolean): Promise<void> {
    return this.withBacklog((backlog) => backlog.sift(keep));
  }

  /** The `id` of the codec that wrote a record, if it had one. */
  codecOf(record: number): string | undefined {
    return this.book.entries.get(record)?.label.codec;
  }

  append(
    route: number,
    payload: Uint8Array,
    group?: string | number,
    isConditional?: boolean,
  ): number {
    this.appended = true;
    return this.book.append(route, payload, group, isConditional);
  }

  replace(record: number, payload: Uint8Array, isConditional?: boolean): void {
    this.book.replace(record, payload, isConditional);
  }

  seal(seal: Seal, records: readonly number[]): void {
    this.book.seal(seal, records);
  }

  park(record: number, parking: Parking): void {
    // Where its notes would take the room for the drain, such a batch stays sealed on disk. The
    // next start then tries it again under its id, which is all that its redrive would do.
    if (parking.reason === 'exhausted' && !parking.superseded && this.budget.leeway < 0) {
      if (this.book.entries.get(record)?.batch !== undefined) return;
    }
    this.book.park(record, parking);
  }

  remove(records: readonly number[]): void {
    this.book.remove(records);
  }

  sync(): Promise<void> {
    if (this.refusal) return Promise.reject(this.refusal);
    if (this.closed === undefined) return this.committer.sync();
    return this.closed.then(() => {
      if (this.committer.hasWork) throw this.closedError();
    });
  }

  close(): Promise<void> {
    return (this.closed ??= this.shutDown());
  }

  private withBacklog<T>(work: (backlog: Backlog) => Promise<T>): Promise<T> {
    if (this.closed) return Promise.reject(this.closedError());
    return this.turns.take(async () => {
      if (this.refusal) throw this.refusal;
      try {
        return await work(this.backlog!);
      } catch (error) {
        throw this.site.failure('read', error);
      }
    });
  }

  private async open(): Promise<void> {
    const { book, lanes, store } = this;
    try {
      await store.open(this.options.claim, this.closing.signal);
      const recovery = new Recovery(book, lanes, this.sorting(), this.site);
      await store.scan((key, value) => recovery.visit(key, value));
      const found = await inSlices(recovery.finish());
      this.budget.recount();
      await this.reclaimer.start();
      this.backlog = new Backlog(found, lanes, this.spilled, this.reader, book);
      this.committer.schedule();
    } catch (error) {
      this.refusal = this.site.failure('opened', error);
      this.committer.abort(this.refusal);
      this.budget.stop();
      await store.close(false).catch(() => undefined);
      throw this.refusal;
    }
  }

  private sorting(): Sorting {
    const { host, codecId } = this.site;
    return {
      laneOf: host.laneOf ?? ((route) => route % host.partitions),
      // A codec with no id may be made to read what the default one wrote.
      canDecode: (codec) =>
        codec === undefined ||
        codec === (codecId ?? DEFAULT_CODEC_ID) ||
        this.options.takesAnyCodec === true,
    };
  }

  private async shutDown(): Promise<void> {
    this.closing.abort();
    this.reclaimer.stop();
    try {
      await this.committer.stop();
    } finally {
      this.budget.stop();
      if (!this.refusal) this.budget.trimReserve();
      const isDone = this.isEmpty && !this.committer.hasWork;
      await this.store.close(isDone && this.options.leavesNothing === true);
    }
    if (this.refusal && this.appended) throw this.refusal;
  }

  private closedError(): Error {
    return this.site.error('BUFFER_JOURNAL_IO', 'is closed');
  }
}
