// One ordered lane in memory. Items move from right to left:
//
//   courier ◀─ open batches ◀─ run ◀─ runs ahead ◀─ waiting store ◀─ writes
//      ▲                              (replayed, or redriven)
//      └────── parked lines
//
// When the triggers fire, a run takes the whole waiting store, and is cut into batches one by one.
// Only a courier that looks further back for evidence has more than one batch open.
import type { Courier } from '../deliver/courier.js';
import type { Couriers } from '../deliver/delivery.js';
import type { Trigger } from '../model/batch-context.js';
import type { Batch, Returned } from '../model/batch.js';
import type { PartitionStats } from '../model/buffer-stats.js';
import type { DeadLetterReason } from '../model/dead-letter.js';
import { type Backoff, type Lease, type Lines, NO_LINES } from '../model/ports/lease.js';
import { isRecord, type ItemOrRecord, type ItemRecord, type RecordList } from '../model/record.js';
import { groupOf, type Route, routeHash } from '../model/route.js';
import { describeError } from '../runtime/describe-error.js';
import type { Cursor } from './cursor.js';
import type { Cutter, Run } from './cutter.js';
import { type Flush, FlushMarks } from './flushes.js';
import type { ParkedBatch } from './letters.js';
import type { Outcomes } from './outcomes.js';
import { ParkedLines, type Turns } from './parked-lines.js';
import type { Load } from './pressure.js';
import { Store } from './store.js';
import { type TriggerOwner, Triggers } from './triggers.js';

/** What a lane needs of the set it belongs to. */
export interface LaneOwner<T> extends TriggerOwner {
  readonly isOpen: boolean;
  readonly mayDeliver: boolean;
  readonly areAllBusy: boolean;
  readonly cutter: Cutter<T>;
  readonly outcomes: Outcomes<T>;
  readonly couriers: Couriers<T>;
  readonly turns: Turns<T>;
  readonly cursor: Cursor<T> | undefined;
  countBusy(change: 1 | -1): void;
  /** The lane may have become idle. */
  noteRest(lane: Lane<T>): void;
  /** A lane has begun to wait for a sink that failed. */
  noteStall(): void;
  attemptReplays(): void;
}

/** A batch that the courier has. */
interface OpenBatch<T> {
  readonly batch: Batch<T>;
  /** How many the lane had cut, itself included. */
  readonly number: number;
  /** Runs that were cut to their end with it, and whose batches are not all settled. */
  ended?: Run<T>[];
}

/** Stands for the store of a record that is in a batch. */
const CUT = { isTaken: true };

export class Lane<T> implements Lease<T> {
  waiting = new Store<T>();
  readonly triggers: Triggers;
  readonly marks = new FlushMarks();
  /** Its partition, which a group shares with others. */
  readonly index: number;
  /** Whether it has stopped with items left. */
  isHalted = false;
  /** Whether `work` is scheduled or running. */
  isBusy = false;
  /** Made for the first parked batch that will be tried again. */
  parkedLines: ParkedLines<T> | undefined = undefined;
  private readonly ahead = new RunQueue<T>();
  private run: Run<T> | undefined = undefined;
  private readonly open: OpenBatch<T>[] = [];
  private cuts = 0;
  /** How many items have left the waiting store for a run or for the disk. */
  private sentOn = 0;
  /** Whether new writes wait for records that the journal has yet to hand over. */
  private awaitsReplay: boolean;
  /** Runs and tries of parked batches take turns, so that neither starves the other. */
  private hasRunLast = false;
  private readonly courier: Courier<T>;
  private readonly resume = (): void => void this.work().catch((error) => this.rescue(error));

  constructor(
    readonly route: Route,
    /** Its place among the lanes that exist now. */
    readonly slot: number,
    private readonly owner: LaneOwner<T>,
  ) {
    this.index = routeHash(route) % owner.settings.partitions;
    this.awaitsReplay = this.isHeldByCursor;
    this.triggers = new Triggers(owner, this);
    this.triggers.watch(this.waiting);
    this.courier = owner.couriers.hire(this, route);
  }

  /** What a journal knows it by. */
  get key(): string | number {
    return groupOf(this.route) ?? this.index;
  }

  get isFailing(): boolean {
    return this.courier.call.sink.isFailing;
  }

  get isIdle(): boolean {
    const isEmpty = this.waiting.size === 0 && this.ahead.isEmpty;
    // The try of letters that have since been cleared may be waiting out a long cooldown.
    const isFree = !this.isBusy || (this.run === undefined && this.courier.onlyWaitsToTry);
    const hasParked = this.parkedLines?.isEmpty === false;
    return isEmpty && isFree && !hasParked && !this.isHalted && !this.awaitsReplay;
  }

  get isReplaying(): boolean {
    return this.awaitsReplay || this.hasLoans;
  }

  get hasLoans(): boolean {
    if (this.ahead.hasReplayed || this.run?.loan !== undefined) return true;
    return this.open.some(({ ended }) => ended !== undefined);
  }

  /** How many of its items are in the journal alone. Those of no one lane count with the first. */
  get unread(): number {
    const { cursor } = this.owner;
    if (cursor === undefined) return 0;
    const own = this.standsForGroups ? 0 : cursor.unreadOf(this.key).records;
    return own + (this.route === 0 ? cursor.unreadOf(undefined).records : 0);
  }

  /** How many items wait, those that it has spilled included. */
  get size(): number {
    return this.waiting.size + (this.owner.settings.spills ? this.unread : 0);
  }

  /** What its current run has yet to deliver. */
  get inFlight(): Load {
    let size = this.run?.store.size ?? 0;
    let bytes = this.run?.store.bytes ?? 0;
    for (const { batch } of this.open) {
      size += batch.unsettled;
      bytes += batch.list.bytes;
    }
    return { size, bytes };
  }

  /** All that it holds in flight. */
  get taken(): Load {
    const { inFlight, ahead } = this;
    return { size: inFlight.size + ahead.size, bytes: inFlight.bytes + ahead.bytes };
  }

  /** Items that `dropOldest` may take: not those in a batch, nor those that keep an id. */
  get droppable(): number {
    return this.waiting.size + (this.droppableRun?.size ?? 0) + this.ahead.droppableSize;
  }

  get droppableBytes(): number {
    return this.waiting.bytes + (this.droppableRun?.bytes ?? 0) + this.ahead.droppableBytes;
  }

  /** When the oldest item without an outcome may have come. */
  get oldestSince(): number | undefined {
    const since = this.open[0]?.batch.since ?? (this.run ?? this.ahead.first)?.store.since;
    return since ?? (this.waiting.size > 0 ? this.waiting.since : undefined);
  }

  stats(): PartitionStats {
    const { index: partition, size, taken, triggers } = this;
    return { partition, size, inFlight: taken.size, ...triggers.stats() };
  }

  /** `droppable` must not be 0. */
  removeOldest(): ItemOrRecord<T> {
    if (this.droppable === this.waiting.size) return this.removed(this.waiting.shift());
    const run = this.droppableRun;
    this.owner.ledger.inFlight--;
    return this.removed(run?.size ? run.shift() : this.ahead.dropOldest());
  }

  removeWaiting(): RecordList<T> {
    return this.removed(this.waiting.take(Infinity));
  }

  removeRecord(record: ItemRecord<T>): void {
    this.removed(this.waiting.discard(record));
  }

  /** Takes out the oldest that wait, for the end of what it has unread. Follow the cursor next. */
  takeToSpill(count: number): RecordList<T> {
    const list = this.waiting.take(count);
    for (const record of list.records()) record.store = undefined;
    this.sentOn += count;
    if (this.waiting.size === 0) this.swap();
    return list;
  }

  /** One that it had spilled has left the cursor. */
  noteTakenBack(): void {
    this.sentOn--;
    this.releaseMarks();
    this.followCursor();
  }

  borrow(run: Run<T>): void {
    this.ahead.add(run);
    this.wake();
  }

  /** Removes those of its records that have been in no call, and returns them. */
  takeBack(records: readonly ItemRecord<T>[]): ItemRecord<T>[] {
    if (this.isHalted) return [];
    const taken = this.courier.withdraw(new Set(records.filter(({ store }) => store === CUT)));
    for (const record of records) {
      if (this.run !== undefined && record.store === this.run.store) this.run.store.discard(record);
      else if (!this.ahead.discard(record)) continue;
      taken.push(record);
    }
    this.owner.ledger.inFlight -= taken.length;
    for (const record of records.filter(({ waits }) => waits)) {
      this.removeRecord(record);
      taken.push(record);
    }
    this.closeSettled();
    return taken;
  }

  /** Adds a batch behind all that waits, or with `spill` ahead of what is on disk. */
  enqueue(run: Run<T>): void {
    const { spills } = this.owner.settings;
    if (this.waiting.size > 0 && !(spills && this.awaitsReplay)) {
      this.ahead.add(this.takeWaiting(this.triggers.due ?? run.trigger), spills);
    }
    this.ahead.add(run, spills);
    this.wake();
  }

  /** Holds its new writes back, or lets them go, as the cursor stands now. */
  followCursor(): void {
    const awaits = this.isHeldByCursor;
    if (awaits === this.awaitsReplay) return;
    this.awaitsReplay = awaits;
    this.wake();
    this.releaseMarks();
    if (!awaits) this.owner.noteRest(this);
  }

  /** Puts a parked batch in its line, if it is one to try again. */
  retryLater(batch: ParkedBatch<T>): void {
    const { turns, outcomes } = this.owner;
    if (!turns.wants(batch)) return;
    (this.parkedLines ??= new ParkedLines(outcomes)).add(batch);
    turns.add(this);
  }

  /** Makes what waits due. */
  request(trigger: Trigger): void {
    if (this.waiting.size > 0) this.triggers.fire(trigger);
  }

  /** Schedules work, if there is any that may begin. */
  wake(): void {
    if (this.isBusy) return this.courier.nudge();
    if (!this.hasWork()) return;
    this.isBusy = true;
    this.owner.countBusy(1);
    this.owner.runtime.scheduler.schedule(this.resume);
  }

  /** Delivers all that it holds now. Returns whether the flush has to wait for it. */
  flush(flush: Flush): boolean {
    const stores = [this.waiting, this.ahead.last?.store, this.run?.store];
    const ends = stores.flatMap((store) =>
      store?.size ? { holder: store, end: store.shifted + store.size } : [],
    );
    // What a halted lane held is accounted for by the stop, which then ends each flush.
    const last = this.sentOn + this.waiting.size;
    const isHeld = (): boolean => this.isHalted || this.awaitsJournalUpTo(last);
    if (ends.length + this.open.length === 0 && !isHeld()) return false;
    const { holder, end } = ends[0] ?? { holder: undefined, end: this.cuts };
    const hasLeft = (): boolean =>
      !isHeld() && ends.every((each) => each.holder.size === 0 || each.holder.shifted >= each.end);
    // Only what was written since the mark can be in the waiting store beyond it.
    const pending = (): number => {
      const { waiting } = this;
      const own = waiting === holder ? Math.min(waiting.size, end - waiting.shifted) : 0;
      return this.taken.size + Math.max(0, own) + this.unread;
    };
    // What has been spilled is in no store, and still sets one place apart from another.
    const place = this.owner.settings.spills ? end + this.sentOn : end;
    this.marks.add(flush, { holder, end: place, hasLeft, pending });
    this.marks.release(this.cuts, -1);
    this.request('flush');
    this.courier.nudge();
    return true;
  }

  /** For a flush that waits for one attempt: makes it now, or says that none can be made. */
  attemptNow(): void {
    const { waits } = this.courier.call;
    if (waits.isStalled || this.isShut) this.stalled();
    else waits.cutBackoff();
    if (this.awaitsReplay && !this.isBusy) this.owner.attemptReplays();
  }

  /** Stops for good, and returns in order all that has no outcome, counted as in flight. */
  abandon(reason: Error): Batch<T>[] {
    this.isHalted = true;
    const batches = this.courier.abandon(reason);
    for (const run of [this.run ?? [], this.ahead.takeAll(), this.takeWaiting('stop')].flat()) {
      const batch = this.owner.cutter.rest(run, this.index);
      if (batch !== undefined) batches.push(this.own(batch, run));
    }
    this.run = undefined;
    this.open.length = 0;
    return batches;
  }

  /** A group's lane goes if it has nothing left to do. */
  retire(): void {
    this.owner.noteRest(this);
  }

  /** Its group has gone. */
  close(): void {
    if (this.isBusy) this.courier.abandon(new Error('The group has nothing left to deliver.'));
    this.owner.couriers.dismiss(this.courier);
  }

  // The lane as its courier's lease.

  prepare(batch: Batch<T>, waits: Backoff): Promise<void> | undefined {
    if (this.open.length > 1) this.closeSettled();
    return batch.isSynced ? undefined : this.owner.cutter.seals?.sync(batch, waits);
  }

  done(batch: Batch<T>, returned?: Returned): void {
    if (batch.parked === undefined) return this.owner.outcomes.done(batch, returned);
    this.parkedLines!.done(batch, returned);
    this.owner.turns.hurry();
  }

  divide(batch: Batch<T>, parts: readonly Batch<T>[]): void {
    if (batch.parked === undefined) this.owner.cutter.seals?.write(parts);
    else this.parkedLines!.divide(batch, parts);
  }

  withhold(batch: Batch<T>, reason: DeadLetterReason): void {
    this.owner.outcomes.withhold(batch, reason);
  }

  remove(batch: Batch<T>, reason?: DeadLetterReason): void {
    this.owner.outcomes.remove(batch, reason);
  }

  park(batch: Batch<T>, reason: DeadLetterReason, line: number | undefined): void {
    const { outcomes, ledger } = this.owner;
    ledger.atomically(() => {
      const parked = outcomes.keep(batch, reason, line);
      if (parked !== undefined) this.retryLater(parked);
      this.owner.cursor?.noteLetters(this.key);
    });
  }

  leave(batch: Batch<T>): void {
    this.owner.outcomes.leave(batch);
  }

  lines(): Lines {
    return this.parkedLines?.lines ?? NO_LINES;
  }

  parked(_: Route, line: number, place: number): Batch<T> | undefined {
    return this.parkedLines!.at(line, place);
  }

  overtake(_: Route, line: number, triesLate: boolean, upTo?: Batch<T>): number {
    return this.parkedLines!.overtake(line, triesLate, upTo);
  }

  stalled(): void {
    if (this.open.length > 1) this.closeSettled();
    this.marks.releaseAttempts();
    this.owner.noteStall();
    this.askForMore();
  }

  further(least: number): Batch<T> | undefined {
    const { ahead, waiting, run } = this;
    if ((run?.store.size ?? 0) + ahead.size + waiting.size < least) return undefined;
    for (;;) {
      if (!this.run?.store.size) {
        const isShut = this.awaitsReplay || (ahead.isEmpty && this.waiting.size === 0);
        if (isShut && !ahead.hasReplayed) return undefined;
        if (this.run?.loan) (this.open.at(-1)!.ended ??= []).push(this.run);
        this.run = this.nextRun();
      }
      const batch = this.run.store.size > 0 ? this.cut(this.run) : undefined;
      if (batch !== undefined) return batch;
    }
  }

  /**
   * Whether the journal has yet to deliver an item that is no later than this one of those sent on.
   * A lane that spills may never have read all, so it counts what has passed.
   */
  private awaitsJournalUpTo(last: number): boolean {
    if (!this.owner.settings.spills || !this.isReplaying) return this.isReplaying;
    if (this.owner.cursor!.holdsAll || this.standsForGroups) return true;
    const onTheirWay = (this.run?.store.size ?? 0) + this.ahead.size + this.unread;
    return this.sentOn - onTheirWay < Math.min(last, this.sentOn);
  }

  /** Whether the cursor lends it nothing for now, because of its letters. */
  private get isShut(): boolean {
    return this.awaitsReplay && this.owner.cursor!.isShut(this.key);
  }

  private get standsForGroups(): boolean {
    return this.owner.settings.hasGroups && typeof this.route === 'number';
  }

  private get isHeldByCursor(): boolean {
    const { cursor, settings, isOpen } = this.owner;
    if (cursor === undefined) return false;
    if (!this.standsForGroups) return cursor.holds(this.key);
    // From the opening on, a flush finds the lane of each group that has spilled.
    return settings.spills ? !isOpen || cursor.holdsAll : cursor.isRunning;
  }

  private askForMore(): void {
    const { cursor } = this.owner;
    if (this.awaitsReplay && cursor!.topsUp) cursor!.pull();
  }

  private hasWork(): boolean {
    const hasAny = this.hasRun() || this.parkedLines?.hasDue === true;
    return hasAny && !this.isHalted && this.owner.mayDeliver;
  }

  private hasRun(): boolean {
    if (this.ahead.hasReplayed) return true;
    return !this.awaitsReplay && (this.triggers.due !== undefined || !this.ahead.isEmpty);
  }

  /** Delivers one run, or as much of it as fits in a slice, or else tries one parked batch. */
  private async work(): Promise<void> {
    const { courier, parkedLines } = this;
    const { scheduler } = this.owner.runtime;
    if (this.run === undefined && this.hasWork()) {
      this.hasRunLast = this.hasRun() && !(this.hasRunLast && parkedLines?.hasDue);
      if (this.hasRunLast) this.run = this.nextRun();
      const parked = this.hasRunLast ? undefined : parkedLines!.nextDue();
      if (parked !== undefined && !(await courier.deliver(parked))) this.isHalted = true;
    }
    while (this.run !== undefined && this.run.store.size > 0) {
      const batch = this.cut(this.run);
      if (batch !== undefined && !(await courier.deliver(batch))) this.isHalted = true;
      if (this.isHalted) break;
      this.closeSettled();
      if (this.run.store.size > 0 && scheduler.isSliceOver) return scheduler.schedule(this.resume);
    }
    this.rest();
  }

  private rest(): void {
    const { run } = this;
    if (!this.isHalted) this.run = undefined;
    if (!this.isHalted && run?.loan !== undefined) this.end([run]);
    else this.askForMore();
    this.courier.rest();
    if (this.isShut) this.stalled();
    this.isBusy = false;
    if (!this.hasRun()) this.hasRunLast = false;
    this.wake();
    this.parkedLines?.noteRest(this.isHalted);
    this.owner.noteRest(this);
    this.owner.countBusy(-1);
  }

  /** Nothing should throw in a lane. If something does, what it had in hand is given up. */
  private async rescue(error: unknown): Promise<void> {
    const { runtime, couriers } = this.owner;
    try {
      const cause = `(${describeError(error)}).${runtime.log.detailsOf(error)}`;
      runtime.log.error('lane', () => `a delivery failed outside the processor ${cause}`);
      const batches = this.courier.takeAll();
      for (const batch of batches) batch.error ??= error;
      if (batches.length > 0) await couriers.failures.giveUp(this, batches, 'exhausted');
      this.closeSettled();
      // So that a fault which comes again cannot hold the event loop.
      await this.courier.call.waits.sleep(1000);
      this.resume();
    } catch {
      this.isHalted = true;
      this.isBusy = false;
      this.owner.countBusy(-1);
    }
  }

  private nextRun(): Run<T> {
    const { triggers, waiting } = this;
    if (!this.ahead.isEmpty) return this.ahead.shift();
    const rest = triggers.mayLeaveRest ? triggers.fullBatches?.rest(waiting) : undefined;
    const run = this.takeWaiting(triggers.due ?? 'interval');
    if (rest === undefined || rest.size === 0) return run;
    waiting.moveLast(rest.size, this.waiting);
    this.owner.ledger.inFlight -= rest.size;
    this.sentOn -= rest.size;
    triggers.noteWrite(rest.since);
    return run;
  }

  private cut(run: Run<T>): Batch<T> | undefined {
    const { cutter, ledger, tuner } = this.owner;
    tuner?.watchBacklog(
      ledger.held - ledger.parked,
      this.owner.areAllBusy && ledger.retrying.size === 0,
    );
    // Zero totals free room as they leave, and a listener's flush must find the batch in place.
    return ledger.atomically(() => {
      const batch = cutter.next(run, this.index, tuner);
      if (batch !== undefined) this.open.push({ batch: this.own(batch, run), number: ++this.cuts });
      this.releaseMarks();
      return batch;
    });
  }

  private own(batch: Batch<T>, run: Run<T>): Batch<T> {
    batch.owner = this.marks;
    batch.route = this.route;
    batch.since = run.store.since;
    // Only a write that waits, for its outcome or for a journal, is ever taken back.
    const { type, hasJournal } = this.owner.settings;
    if (type === 'queue' && (hasJournal || this.marks.awaitedWrites > 0)) {
      for (const record of batch.list.records()) record.store = CUT;
    }
    return batch;
  }

  private closeSettled(): void {
    const { open } = this;
    while (open.length > 0 && open[0]!.batch.unsettled === 0) {
      // Only `pop` keeps the array's storage for the next batch.
      const { ended } = (open.length === 1 ? open.pop() : open.shift())!;
      if (ended !== undefined) this.end(ended);
    }
    this.releaseMarks();
  }

  private end(runs: readonly Run<T>[]): void {
    for (const run of runs) this.owner.cursor!.giveBack(run.loan!);
    this.releaseMarks();
  }

  private releaseMarks(): void {
    const { marks, cuts } = this;
    if (!marks.isEmpty) marks.release(cuts, (this.open[0]?.number ?? cuts + 1) - 1);
  }

  private get droppableRun(): Store<T> | undefined {
    return this.run && mayDropFrom(this.run) ? this.run.store : undefined;
  }

  private removed<R>(result: R): R {
    if (this.waiting.size === 0) this.swap();
    this.releaseMarks();
    return result;
  }

  private takeWaiting(trigger: Trigger): Run<T> {
    const store = this.swap();
    this.owner.ledger.inFlight += store.size;
    this.sentOn += store.size;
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

/** Whether `dropOldest` may take from a run: not from a replay, nor from a batch that keeps an id. */
function mayDropFrom<T>({ loan, seal }: Run<T>): boolean {
  return loan === undefined && seal === undefined;
}

/** A lane's runs that have not begun: a replay's, then redriven batches and what waited before them. */
class RunQueue<T> {
  size = 0;
  bytes = 0;
  /** What `dropOldest` may take of that. */
  droppableSize = 0;
  droppableBytes = 0;
  private readonly droppable: Run<T>[] = [];
  private readonly replayed: Run<T>[] = [];
  private readonly others: Run<T>[] = [];

  get hasReplayed(): boolean {
    return this.replayed.length > 0;
  }

  get isEmpty(): boolean {
    return this.replayed.length + this.others.length === 0;
  }

  get first(): Run<T> | undefined {
    return this.replayed[0] ?? this.others[0];
  }

  get last(): Run<T> | undefined {
    return this.others.at(-1);
  }

  /** One that `leads` goes with the replay, and so does not wait for what is unread. */
  add(run: Run<T>, leads = run.loan !== undefined): void {
    (leads ? this.replayed : this.others).push(run);
    if (mayDropFrom(run)) this.droppable.push(run);
    this.count(run, run.store.size, run.store.bytes);
  }

  /** It must not be empty. */
  shift(): Run<T> {
    const run = (this.replayed.shift() ?? this.others.shift())!;
    if (run === this.droppable[0]) this.droppable.shift();
    this.count(run, -run.store.size, -run.store.bytes);
    return run;
  }

  takeAll(): Run<T>[] {
    this.size = this.bytes = this.droppableSize = this.droppableBytes = this.droppable.length = 0;
    return [...this.replayed.splice(0), ...this.others.splice(0)];
  }

  /** Returns whether one of its runs held the record. */
  discard(record: ItemRecord<T>): boolean {
    const holds = ({ store }: Run<T>): boolean => store === record.store;
    const run = this.replayed.find(holds) ?? this.others.find(holds);
    run?.store.discard(record);
    if (run !== undefined) this.count(run, -1, -record.bytes);
    return run !== undefined;
  }

  /** `droppableSize` must not be 0. */
  dropOldest(): ItemOrRecord<T> {
    const run = this.droppable.find(({ store }) => store.size > 0)!;
    const member = run.store.shift();
    this.count(run, -1, isRecord(member) ? -member.bytes : 0);
    return member;
  }

  private count(run: Run<T>, size: number, bytes: number): void {
    this.size += size;
    this.bytes += bytes;
    if (!mayDropFrom(run)) return;
    this.droppableSize += size;
    this.droppableBytes += bytes;
  }
}
