import type { Timer } from '../../flow/clock/clock.js';
import { Commit } from '../state/commit.js';
import type { RecordBook } from '../state/record-book.js';
import type { LevelStore } from '../storage/level-store.js';
import type { Site } from '../storage/site.js';
import { inSlices, type Sliced } from '../storage/slices.js';
import type { Turns } from '../storage/turns.js';
import type { DiskBudget } from './disk-budget.js';
import type { Reclaimer } from './reclaimer.js';
import type { Spill } from './spill.js';

/** How long a change that nobody waits for gathers company. */
const COMMIT_DELAY_MS = 4;
const RETRY_DELAY_MS = 1000;
/** How often a journal with records, and nothing to commit, looks whether its files are there. */
const WATCH_EVERY_MS = 2000;
/** A sync of this much waits for no company, since the collector copies all that is held meanwhile. */
const AMPLE_BYTES = 1 << 16;
/** How much of a large commit is put together in one turn of the event loop. */
const SLICE_BYTES = 1 << 20;

export interface CommitHooks {
  /** What must be on disk before any commit of this journal is. */
  readonly beforeWrite?: () => Promise<void>;
}

/** The callers of `sync` that one commit answers. */
class Waiters {
  resolve!: () => void;
  reject!: (error: Error) => void;
  readonly promise = new Promise<void>((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });

  constructor() {
    // There may be none.
    this.promise.catch(() => undefined);
  }
}

/** Decides when the book's changes are written. One commit runs at a time. */
export class Committer {
  failure: Error | undefined;

  /** From the moment a commit is asked for until it has ended. */
  private busy = false;
  private stopped = false;
  private aborted = false;
  private syncedWrites = 0;
  private timer: Timer | undefined;
  private watchTimer: Timer | undefined;
  /** Taken from the book, and not known to be on disk. Nothing later may be written before it. */
  private unwritten: Commit | undefined;
  /** Those whose changes are all in the commit that is being written, and those of the next. */
  private current: Waiters | undefined;
  private next: Waiters | undefined;

  private readonly book: RecordBook;
  private readonly store: LevelStore;
  private readonly turns: Turns;
  private readonly reclaimer: Reclaimer;
  private readonly spill: Spill;

  constructor(
    journal: { book: RecordBook; store: LevelStore; turns: Turns },
    movers: { reclaimer: Reclaimer; spill: Spill },
    private readonly budget: DiskBudget,
    private readonly site: Site,
    private readonly hooks: CommitHooks,
  ) {
    ({ book: this.book, store: this.store, turns: this.turns } = journal);
    ({ reclaimer: this.reclaimer, spill: this.spill } = movers);
  }

  get hasWork(): boolean {
    return this.book.changed || this.unwritten !== undefined || this.failure !== undefined;
  }

  get unsyncedWrites(): number {
    return this.book.writes - this.syncedWrites;
  }

  sync(): Promise<void> {
    if (!this.hasWork) return Promise.resolve();
    if (!this.book.changed && this.current !== undefined) return this.current.promise;
    this.next ??= new Waiters();
    this.schedule(this.book.segments.waitingBytes >= AMPLE_BYTES);
    return this.next.promise;
  }

  /** Sees to it that a commit follows, if there is a need for one. */
  schedule(isAmple = false): void {
    if (this.busy || this.stopped) return;
    const { clock } = this.site.host;
    if (this.next !== undefined) {
      this.begin();
      if (isAmple) return this.run();
      // Behind the work that this turn has put off, such as the seal of a partition that yielded.
      // Were that to miss the commit, each batch would take two.
      clock.defer(() => clock.defer(() => this.run()));
    } else if (this.timer === undefined && (this.hasWork || this.wantsToMove)) {
      const commit = (): void => {
        this.begin();
        this.run();
      };
      this.timer = clock.setTimer(commit, this.failure ? RETRY_DELAY_MS : COMMIT_DELAY_MS);
      // A disk that stays full must not keep the process alive for ever.
      if (this.failure) this.timer.unref();
    } else {
      this.watch();
    }
  }

  /** Makes the last commit. */
  async stop(): Promise<void> {
    this.stopped = true;
    this.timer?.cancel();
    this.watchTimer?.cancel();
    await this.turns.take(() => this.commit());
    if (this.failure && !this.aborted) throw this.failure;
  }

  /** Gives up for good, as the store could not be opened. */
  abort(error: Error): void {
    this.aborted = this.stopped = true;
    this.timer?.cancel();
    this.fail(error);
  }

  private get wantsToMove(): boolean {
    return this.reclaimer.wantsRewrite || this.spill.wantsPacking;
  }

  private watch(): void {
    if (this.book.segments.records === 0) {
      this.watchTimer = void this.watchTimer?.cancel();
    } else if (this.watchTimer === undefined) {
      this.watchTimer = this.site.host.clock.setTimer(() => {
        this.watchTimer = undefined;
        if (this.store.isDisplaced) this.book.markChanged();
        else this.watch();
      }, WATCH_EVERY_MS);
      this.watchTimer.unref();
    }
  }

  private fail(error: Error): void {
    this.failure = error;
    this.current?.reject(error);
    this.next?.reject(error);
    this.current = this.next = undefined;
  }

  private begin(): void {
    this.busy = true;
    this.timer?.cancel();
    this.timer = undefined;
  }

  private run(): void {
    if (this.stopped) return;
    void this.turns.take(async () => {
      await this.commit();
      if (!this.failure) await this.reclaimer.reclaim();
      this.busy = false;
      this.schedule();
    });
  }

  private async commit(): Promise<void> {
    if (this.aborted) return;
    try {
      if (this.unwritten !== undefined) await this.write(this.unwritten);
      if (this.reclaimer.wantsRewrite) await this.reclaimer.rewrite();
      const commit = new Commit();
      if (this.spill.wantsPacking && !this.stopped) await this.spill.pack(commit);
      if (this.book.segments.waitingBytes > SLICE_BYTES) await inSlices(this.writeAhead(commit));
      this.book.complete(commit);
      this.current = this.next ?? new Waiters();
      this.next = undefined;
      await this.write(commit);
      this.failure = undefined;
      this.current.resolve();
      this.current = undefined;
    } catch (error) {
      this.site.reportFailedCommit(error);
      this.fail(this.site.failure('written', error));
    }
  }

  /** Gives up once the writers add half as much as it takes, or the commit might never begin. */
  private *writeAhead(commit: Commit): Sliced {
    const { segments } = this.book;
    for (let most = Infinity; segments.waitingBytes > SLICE_BYTES;) {
      if (segments.waitingBytes > most) return;
      most = segments.waitingBytes - SLICE_BYTES / 2;
      segments.writeWaiting(commit, SLICE_BYTES);
      this.budget.beforeCommit(commit.bytes);
      yield;
    }
  }

  private async write(commit: Commit): Promise<void> {
    this.unwritten = commit;
    this.budget.beforeCommit(commit.bytes);
    if (
      commit.operations.length > 0 ||
      (this.book.segments.records > 0 && this.store.isDisplaced)
    ) {
      if (this.hooks.beforeWrite) await this.hooks.beforeWrite();
      await this.store.write(commit.operations);
    }
    this.unwritten = undefined;
    this.syncedWrites = commit.writes;
    commit.markWritten();
    this.reclaimer.afterCommit(commit);
    this.budget.afterCommit();
  }
}
