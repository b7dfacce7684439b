import type { Deliverer } from '../deliver/deliverer.js';
import type { Trigger } from '../model/batch-context.js';
import type { Batch } from '../model/batch.js';
import type { PartitionStats } from '../model/buffer-stats.js';
import type { Ledger } from '../model/ledger.js';
import type { ItemRecord, RecordList } from '../model/record.js';
import { groupOf, type Route } from '../model/route.js';
import type { BatchCutter, Run } from './batch-cutter.js';
import { type Flush, FlushMarks } from './flush-marks.js';
import type { ParkedLine } from './parked-line.js';
import type { Load } from './pressure.js';
import { mayDropFrom, RunQueue } from './run-queue.js';
import { Store } from './store.js';
import type { Triggers } from './triggers.js';

/** What a lane needs of the set it belongs to. */
export interface LaneOwner<T> {
  readonly mayDeliver: boolean;
  readonly scheduler: { readonly isSliceOver: boolean; schedule(task: () => void): void };
  countBusy(change: 1 | -1): void;
  /** The lane may have become idle. */
  noteRest(lane: Lane<T>): void;
  /** A lane has begun to wait for a sink that failed. */
  noteStall(): void;
}

/** Which lane it is. */
export interface LaneName {
  readonly route: Route;
  readonly partition: number;
  /** Its place among the lanes that exist now. */
  readonly slot: number;
}

/** One ordered lane: items wait in a store, a run takes the store, and batches leave one by one. */
export class Lane<T> {
  waiting = new Store<T>();
  /** Whether it has stopped with items left. */
  isHalted = false;
  readonly marks = new FlushMarks();
  readonly route: Route;
  /** Its partition, which a group shares with others. */
  readonly index: number;
  readonly slot: number;
  private readonly ahead = new RunQueue<T>();
  /** Whether new writes wait for records that the journal has yet to hand over. */
  private awaitsReplay = false;
  private run: Run<T> | undefined = undefined;
  /** The batch that the deliverer has. */
  private batch: Batch<T> | undefined = undefined;
  /** Whether `work` is scheduled or running. */
  isBusy = false;
  /** Runs and tries of parked batches take turns, so that neither starves the other. */
  private hasRunLast = false;
  private readonly resume = (): void => void this.work();

  constructor(
    name: LaneName,
    private readonly owner: LaneOwner<T>,
    readonly triggers: Triggers,
    private readonly cutter: Pick<BatchCutter<T>, 'next' | 'rest'>,
    private readonly deliverer: Deliverer<T>,
    private readonly ledger: Pick<Ledger, 'inFlight' | 'atomically'>,
    readonly parked: ParkedLine<T>,
  ) {
    this.route = name.route;
    this.index = name.partition;
    this.slot = name.slot;
    deliverer.waits.onStall = () => this.noteStall();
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

  /** All that it holds in flight. */
  get taken(): Load {
    const { inFlight, ahead } = this;
    return { size: inFlight.size + ahead.size, bytes: inFlight.bytes + ahead.bytes };
  }

  /** What a journal knows it by. */
  get key(): string | number {
    return groupOf(this.route) ?? this.index;
  }

  get isFailing(): boolean {
    return this.deliverer.isFailing === true;
  }

  get isIdle(): boolean {
    const isEmpty = this.waiting.size === 0 && this.ahead.isEmpty && this.parked.isEmpty;
    return isEmpty && !this.isBusy && !this.isHalted && !this.awaitsReplay;
  }

  get isReplaying(): boolean {
    return this.awaitsReplay || this.ahead.hasReplayed || this.run?.onEnd !== undefined;
  }

  addReplayed(run: Run<T>): void {
    this.ahead.add(run);
    this.wake();
  }

  /** Adds a batch behind all that waits. */
  enqueue(run: Run<T>): void {
    if (this.waiting.size > 0) this.ahead.add(this.takeWaiting(this.triggers.due ?? run.trigger));
    this.ahead.add(run);
    this.wake();
  }

  awaitReplay(awaits: boolean): void {
    if (awaits === this.awaitsReplay) return;
    this.awaitsReplay = awaits;
    this.wake();
    this.marks.releaseReached();
    if (!awaits) this.owner.noteRest(this);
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
    const stores = [this.waiting, this.ahead.last?.store, this.run?.store];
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
    // Only what was written since the mark can be in the waiting store beyond it.
    const pending = (): number => {
      const { waiting } = this;
      const own =
        waiting === place.holder ? Math.min(waiting.size, place.end - waiting.shifted) : 0;
      return this.taken.size + Math.max(0, own);
    };
    if (!this.marks.join(flush, place)) this.marks.add(flush, { ...place, isReached, pending });
    this.request('flush');
    return true;
  }

  /** For a flush that waits for one attempt: makes it now, or says that none can be made. */
  attemptNow(): void {
    const { waits } = this.deliverer;
    if (waits.isStalled) this.noteStall();
    else waits.cutBackoff();
  }

  /** Items that `dropOldest` may take: not those at the processor, nor those that keep an id. */
  get droppable(): number {
    let size = this.waiting.size + (this.droppableRun?.size ?? 0);
    for (const { store } of this.ahead.droppable) size += store.size;
    return size;
  }

  get droppableBytes(): number {
    let bytes = this.waiting.bytes + (this.droppableRun?.bytes ?? 0);
    for (const { store } of this.ahead.droppable) bytes += store.bytes;
    return bytes;
  }

  removeOldest(): RecordList<T> {
    const run = this.droppableRun;
    const taken = run?.size ? run.take(1) : this.ahead.dropOldest();
    if (taken !== undefined) this.ledger.inFlight--;
    return this.removed(taken ?? this.waiting.take(1));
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
    for (const run of [this.run ?? [], this.ahead.takeAll(), this.takeWaiting('stop')].flat()) {
      const batch = this.cutter.rest(run, this.index);
      if (batch !== undefined) batches.push(this.own(batch, run));
    }
    this.run = this.batch = undefined;
    return batches;
  }

  /** Its group has gone. */
  close(): void {
    this.deliverer.close?.();
  }

  /** When the oldest item without an outcome may have come. */
  get oldestSince(): number | undefined {
    const store = (this.run ?? this.ahead.first)?.store;
    return store?.since ?? (this.waiting.size > 0 ? this.waiting.since : undefined);
  }

  stats(): PartitionStats {
    const { index: partition, waiting, taken, triggers } = this;
    return { partition, size: waiting.size, inFlight: taken.size, ...triggers.stats() };
  }

  private get droppableRun(): Store<T> | undefined {
    return this.run && mayDropFrom(this.run) ? this.run.store : undefined;
  }

  private hasWork(): boolean {
    return !this.isHalted && this.owner.mayDeliver && (this.hasRun() || this.parked.hasDue);
  }

  private hasRun(): boolean {
    if (this.ahead.hasReplayed) return true;
    return !this.awaitsReplay && (this.triggers.due !== undefined || !this.ahead.isEmpty);
  }

  private nextRun(): Run<T> {
    const { triggers, waiting } = this;
    if (!this.ahead.isEmpty) return this.ahead.shift();
    const rest = triggers.mayLeaveRest ? triggers.fullBatches?.rest(waiting) : undefined;
    const run = this.takeWaiting(triggers.due!);
    if (rest === undefined || rest.size === 0) return run;
    waiting.moveLast(rest.size, this.waiting);
    this.ledger.inFlight -= rest.size;
    triggers.noteWrite(rest.since);
    return run;
  }

  private noteStall(): void {
    this.marks.releaseAttempts();
    this.owner.noteStall();
  }

  private own(batch: Batch<T>, run: Run<T>): Batch<T> {
    batch.owner = this.marks;
    batch.route = this.route;
    batch.since = run.store.since;
    return batch;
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
        if (!(await this.deliverer.deliver(this.own(batch, run)))) this.isHalted = true;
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
    this.owner.noteRest(this);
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
