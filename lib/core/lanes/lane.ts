import type { Deliverer } from '../deliver/deliverer.js';
import type { Trigger } from '../model/batch-context.js';
import type { Batch } from '../model/batch.js';
import type { PartitionStats } from '../model/buffer-stats.js';
import type { Ledger } from '../model/ledger.js';
import type { ItemRecord, RecordList } from '../model/record.js';
import type { BatchCutter, Run } from './batch-cutter.js';
import { type Flush, FlushMarks } from './flush-marks.js';
import type { ParkedLine } from './parked-line.js';
import type { Load } from './pressure.js';
import { Store } from './store.js';
import type { Triggers } from './triggers.js';

/** What a lane needs of the set it belongs to. */
export interface LaneOwner {
  /** Whether anything may be delivered yet. */
  readonly isOpen: boolean;
  readonly scheduler: { readonly isSliceOver: boolean; schedule(task: () => void): void };
  countBusy(change: 1 | -1): void;
}

/** One ordered lane: items wait in a store, a run takes the store, and batches leave one by one. */
export class Lane<T> {
  waiting = new Store<T>();
  /** Whether it has stopped with items left. */
  isHalted = false;
  readonly marks = new FlushMarks();
  private readonly replayed: Run<T>[] = [];
  /** Whether new writes wait for records that the journal has yet to hand over. */
  private awaitsReplay = false;
  /** Redriven batches, and what waited ahead of them. */
  private readonly queued: Run<T>[] = [];
  /** Those of `queued` that may be dropped from. */
  private readonly queuedOpen: Run<T>[] = [];
  private run: Run<T> | undefined = undefined;
  /** The batch that the deliverer has. */
  private batch: Batch<T> | undefined = undefined;
  /** Whether `work` is scheduled or running. */
  isBusy = false;
  /** Runs and tries of parked batches take turns, so that neither starves the other. */
  private hasRunLast = false;
  private readonly resume = (): void => void this.work();

  constructor(
    readonly index: number,
    private readonly owner: LaneOwner,
    readonly triggers: Triggers,
    private readonly cutter: Pick<BatchCutter<T>, 'next' | 'rest'>,
    private readonly deliverer: Deliverer<T>,
    private readonly ledger: Pick<Ledger, 'inFlight' | 'atomically'>,
    readonly parked: ParkedLine<T>,
  ) {
    parked.onDue = () => this.wake();
    triggers.lane = this;
    triggers.watch(this.waiting);
  }

  /** What its current run has yet to deliver. */
  get inFlight(): Load {
    const { run, batch } = this;
    const size = (run?.store.size ?? 0) + (batch?.unsettled ?? 0);
    return { size, bytes: (run?.store.bytes ?? 0) + (batch?.list.bytes ?? 0) };
  }

  get isReplaying(): boolean {
    return this.awaitsReplay || (this.replayed[0] ?? this.run)?.onEnd !== undefined;
  }

  addReplayed(run: Run<T>): void {
    this.replayed.push(run);
    this.wake();
  }

  /** Adds a batch behind all that waits. */
  enqueue(run: Run<T>): void {
    if (this.waiting.size > 0) {
      const ahead = this.takeWaiting(this.triggers.due ?? run.trigger);
      this.queued.push(ahead);
      this.queuedOpen.push(ahead);
    }
    this.queued.push(run);
    this.wake();
  }

  awaitReplay(awaits: boolean): void {
    if (awaits === this.awaitsReplay) return;
    this.awaitsReplay = awaits;
    this.wake();
    this.marks.releaseReached();
  }

  /** Makes what waits due. */
  request(trigger: Trigger): void {
    if (this.waiting.size > 0) this.triggers.fire(trigger);
  }

  /** Schedules work, if there is any that may begin. */
  wake(): void {
    if (this.isBusy || !this.hasWork()) return;
    this.isBusy = true;
    this.owner.countBusy(1);
    this.owner.scheduler.schedule(this.resume);
  }

  /** Delivers all that it holds now. Returns whether the flush has to wait for `laneDone`. */
  flush(flush: Flush): boolean {
    const stores = [this.waiting, this.queued.at(-1)?.store, this.run?.store];
    const ends = stores.flatMap((store) =>
      store?.size ? { holder: store, end: store.shifted + store.size } : [],
    );
    const place = ends[0] ?? { holder: this.batch, end: 0 };
    const haveLeft = (): boolean =>
      this.batch === undefined &&
      ends.every(({ holder, end }) => holder.size === 0 || holder.shifted >= end);
    // What a halted lane held is accounted for by the stop, which then ends each flush.
    const isReached = (): boolean =>
      !this.isHalted && !this.isReplaying && (place.holder === undefined || haveLeft());
    if (isReached()) return false;
    if (!this.marks.join(flush, place)) this.marks.add(flush, place, isReached);
    this.request('flush');
    return true;
  }

  /** Items that `dropOldest` may take: not those at the processor, nor those that keep an id. */
  get droppable(): number {
    let size = this.waiting.size + (this.droppableRun?.size ?? 0);
    for (const { store } of this.queuedOpen) size += store.size;
    return size;
  }

  get droppableBytes(): number {
    let bytes = this.waiting.bytes + (this.droppableRun?.bytes ?? 0);
    for (const { store } of this.queuedOpen) bytes += store.bytes;
    return bytes;
  }

  removeOldest(): RecordList<T> {
    let taken = this.droppableRun;
    if (!taken?.size) taken = this.queuedOpen.find(({ store }) => store.size > 0)?.store;
    if (taken === undefined) return this.removed(this.waiting.take(1));
    this.ledger.inFlight--;
    return this.removed(taken.take(1));
  }

  removeWaiting(): RecordList<T> {
    return this.removed(this.waiting.take(Infinity));
  }

  remove(record: ItemRecord<T>): void {
    this.removed(this.waiting.discard(record));
  }

  /** Stops for good, and returns in order all that has no outcome, counted as in flight. */
  abandon(reason: Error): Batch<T>[] {
    this.isHalted = true;
    const batches = this.deliverer.abandon(reason);
    const runs = [this.run ?? [], this.replayed.splice(0), this.queued.splice(0)].flat();
    runs.push(this.takeWaiting('stop'));
    this.queuedOpen.length = 0;
    for (const batch of runs.flatMap((run) => this.cutter.rest(run, this.index) ?? [])) {
      batch.owner = this.marks;
      batches.push(batch);
    }
    this.run = this.batch = undefined;
    return batches;
  }

  /** When the oldest item without an outcome may have come. */
  get oldestSince(): number | undefined {
    const store = (this.run ?? this.replayed[0] ?? this.queued[0])?.store;
    return store?.since ?? (this.waiting.size > 0 ? this.waiting.since : undefined);
  }

  stats(): PartitionStats {
    let inFlight = this.inFlight.size;
    for (const { store } of this.replayed) inFlight += store.size;
    for (const { store } of this.queued) inFlight += store.size;
    return { partition: this.index, size: this.waiting.size, inFlight, ...this.triggers.stats() };
  }

  private get droppableRun(): Store<T> | undefined {
    const { run } = this;
    return run?.onEnd === undefined && run?.seal === undefined ? run?.store : undefined;
  }

  private hasWork(): boolean {
    return !this.isHalted && this.owner.isOpen && (this.hasRun() || this.parked.hasDue);
  }

  private hasRun(): boolean {
    if (this.replayed.length > 0) return true;
    return !this.awaitsReplay && (this.triggers.due !== undefined || this.queued.length > 0);
  }

  private nextRun(): Run<T> {
    const run = this.replayed.shift() ?? this.queued.shift();
    if (run !== undefined && run === this.queuedOpen[0]) this.queuedOpen.shift();
    return run ?? this.takeWaiting(this.triggers.due!);
  }

  /** Delivers one run, or as much of it as fits in a slice, or else tries one parked batch. */
  private async work(): Promise<void> {
    const { scheduler } = this.owner;
    if (this.run === undefined && this.hasWork()) {
      this.hasRunLast = this.hasRun() && !(this.hasRunLast && this.parked.hasDue);
      if (this.hasRunLast) this.run = this.nextRun();
      const parked = this.hasRunLast ? undefined : this.parked.nextDue();
      if (parked !== undefined && !(await this.deliverer.deliver(parked))) this.isHalted = true;
    }
    const { run } = this;
    while (run !== undefined && run.store.size > 0) {
      // Zero totals free room as they leave, and a listener's flush must find the batch in place.
      const batch = this.ledger.atomically(() => (this.batch = this.cutter.next(run, this.index)));
      if (batch !== undefined) {
        batch.owner = this.marks;
        if (!(await this.deliverer.deliver(batch))) this.isHalted = true;
        if (this.isHalted) break;
      }
      this.batch = undefined;
      this.marks.releaseReached();
      if (run.store.size > 0 && scheduler.isSliceOver) return scheduler.schedule(this.resume);
    }
    if (!this.isHalted) this.endRun();
    this.deliverer.rest?.();
    this.isBusy = false;
    if (!this.hasRun()) this.hasRunLast = false;
    this.wake();
    this.owner.countBusy(-1);
  }

  private endRun(): void {
    const onEnd = this.run?.onEnd;
    this.run = undefined;
    if (onEnd === undefined) return;
    onEnd();
    this.marks.releaseReached();
  }

  private removed<R>(result: R): R {
    if (this.waiting.size === 0) this.swap();
    this.marks.releaseReached();
    return result;
  }

  private takeWaiting(trigger: Trigger): Run<T> {
    const store = this.swap();
    this.ledger.inFlight += store.size;
    return { store, trigger };
  }

  private swap(): Store<T> {
    const store = this.waiting;
    store.isTaken = true;
    this.waiting = new Store(store.size);
    this.triggers.watch(this.waiting);
    return store;
  }
}
