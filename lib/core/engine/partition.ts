import type { PartitionStats } from '../model/buffer-stats.js';
import type { Trigger } from '../model/batch-context.js';
import { Batch } from '../model/batch.js';
import type { Carrier } from '../deliver/carrier.js';
import type { Seal } from '../model/ports/journal.js';
import { Lot } from '../lanes/lot.js';
import type { Slot } from '../lanes/slot.js';
import { Store } from '../lanes/store.js';
import { Triggers } from '../lanes/triggers.js';
import type { Engine } from './engine.js';

/** A store that has been taken for delivery. */
export interface Run<T> {
  readonly store: Store<T>;
  readonly trigger: Trigger;
  /** For items from the journal: the stage of the replay in which they may go. */
  readonly stage?: number;
  /** For a batch from the journal: the seal it must keep. The store is then one batch. */
  readonly seal?: Seal;
}

/** One ordered lane: items wait in a store, a run takes the store, and batches leave one by one. */
export class Partition<T> {
  private readonly triggers: Triggers<T>;
  private readonly replayed: Run<T>[] = [];
  private run: Run<T> | undefined = undefined;
  /** The batch that the carrier has. */
  private batch: Batch<T> | undefined = undefined;
  /** Whether `work` is scheduled or running. */
  private isBusy = false;
  private isHalted = false;
  private readonly resume = (): void => void this.work();

  constructor(
    private readonly engine: Engine<T>,
    readonly index: number,
    private readonly stores: Store<T>[],
    private readonly carrier: Carrier<T>,
  ) {
    this.triggers = new Triggers(engine, this.waiting, () => this.wake());
  }

  get waiting(): Store<T> {
    return this.stores[this.index]!;
  }

  addReplayed(run: Run<T>): void {
    this.replayed.push(run);
  }

  noteWrite(): void {
    this.triggers.noteWrite();
  }

  noteRemoval(): void {
    if (this.waiting.size === 0) this.swap();
    this.engine.flushes.review(this.index);
  }

  retune(): void {
    this.triggers.retune();
  }

  /** Makes what waits due. */
  request(trigger: Trigger): void {
    if (this.waiting.size > 0) this.triggers.fire(trigger);
  }

  /** Schedules work, if there is any that may begin. */
  wake(): void {
    if (this.isBusy || !this.hasWork()) return;
    this.isBusy = true;
    this.engine.partitions.countBusy(1);
    this.engine.scheduler.schedule(this.resume);
  }

  /** A test for whether every item held now has had its outcome. */
  mark(): () => boolean {
    const { batch } = this;
    const marks = [this.waiting, ...(this.run ? [this.run.store] : [])].map((store) => ({
      store,
      end: store.shifted + store.size,
      isEmpty: store.size === 0,
    }));
    const isClear = batch === undefined && marks.every(({ isEmpty }) => isEmpty);
    const hasLeft = ({ store, end }: (typeof marks)[number]): boolean =>
      store.size === 0 || store.shifted >= end;
    // What a halted partition held is accounted for by the stop, which then ends each flush.
    return () => !this.isHalted && (isClear || (this.batch === undefined && marks.every(hasLeft)));
  }

  /** Items that `dropOldest` may take: not those at the processor, nor those of a replay. */
  get droppable(): number {
    return this.waiting.size + (this.droppableRun?.size ?? 0);
  }

  get droppableBytes(): number {
    return this.waiting.bytes + (this.droppableRun?.bytes ?? 0);
  }

  dropOldest(): Lot<T> {
    const taken = this.droppableRun;
    const isTaken = taken !== undefined && taken.size > 0;
    const lot = (isTaken ? taken : this.waiting).take(1);
    if (isTaken) this.engine.outcomes.settleTaken(lot, 'dropped');
    else this.engine.outcomes.settle(lot, 'dropped');
    this.noteRemoval();
    return lot;
  }

  /** Stops for good, and returns in order all that has no outcome, counted as in flight. */
  abandon(reason: Error): Batch<T>[] {
    this.isHalted = true;
    const batches = this.carrier.abandon(reason);
    const runs = [this.run ?? [], this.replayed.splice(0), this.takeWaiting('stop')].flat();
    for (const { store, trigger } of runs) {
      const lot = store.size > 0 ? this.withoutVoid(store.take(Infinity)) : undefined;
      if (lot) batches.push(new Batch('', this.index, trigger, lot));
    }
    this.run = this.batch = undefined;
    return batches;
  }

  /** When the oldest item without an outcome may have come. */
  get oldestSince(): number | undefined {
    const store = (this.run ?? this.replayed[0])?.store;
    return store?.since ?? (this.waiting.size > 0 ? this.waiting.since : undefined);
  }

  stats(): PartitionStats {
    let inFlight = (this.run?.store.size ?? 0) + (this.batch?.unsettled ?? 0);
    for (const { store } of this.replayed) inFlight += store.size;
    return { partition: this.index, size: this.waiting.size, inFlight, ...this.triggers.stats() };
  }

  private get droppableRun(): Store<T> | undefined {
    return this.run?.stage === undefined ? this.run?.store : undefined;
  }

  private hasWork(): boolean {
    const { isOpen, isReplaying, stage } = this.engine.partitions;
    if (this.isHalted || !isOpen) return false;
    if (isReplaying) return this.replayed.length > 0 && this.replayed[0]!.stage! <= stage;
    return this.triggers.due !== undefined;
  }

  /** Delivers one run, or as much of it as fits in a slice. */
  private async work(): Promise<void> {
    const { scheduler, flushes, partitions, ledger, intake } = this.engine;
    if (this.run === undefined && this.hasWork()) {
      this.run = this.replayed.shift() ?? this.takeWaiting(this.triggers.due!);
    }
    const { run } = this;
    while (run !== undefined && run.store.size > 0) {
      const { held } = ledger;
      this.batch = this.seal(run);
      // Zero totals have left. Listeners may run now, so a flush has to find the batch in place.
      if (ledger.held < held) intake.review();
      if (this.batch !== undefined && !(await this.carrier.deliver(this.batch))) {
        this.isHalted = partitions.hasHalted = true;
        break;
      }
      this.batch = undefined;
      flushes.review(this.index);
      if (run.store.size > 0 && scheduler.isSliceOver) return scheduler.schedule(this.resume);
    }
    if (!this.isHalted) this.run = undefined;
    this.carrier.rest();
    this.isBusy = false;
    this.wake();
    partitions.countBusy(-1);
  }

  private takeWaiting(trigger: Trigger): Run<T> {
    const store = this.swap();
    this.engine.ledger.inFlight += store.size;
    return { store, trigger };
  }

  private swap(): Store<T> {
    const store = this.waiting;
    store.isTaken = true;
    this.stores[this.index] = new Store(store.size);
    this.triggers.reset(this.waiting);
    return store;
  }

  private seal({ store, trigger, seal }: Run<T>): Batch<T> | undefined {
    const { settings, seals } = this.engine;
    if (seal !== undefined) {
      const replayed = new Batch(seal.id, this.index, trigger, store.take(Infinity));
      replayed.sealedIn = seal.partition;
      return replayed;
    }
    const lot = this.withoutVoid(store.take(settings.batchSize, settings.batchBytes));
    if (lot === undefined) return undefined;
    if (seals !== undefined) return seals.form(this.index, trigger, lot, store);
    return new Batch(this.engine.nextBatchId(), this.index, trigger, lot);
  }

  private withoutVoid(lot: Lot<T>): Lot<T> | undefined {
    const { isVoid } = this.engine.contents;
    const slots = lot.cells as readonly Slot<T>[];
    if (isVoid === undefined || !slots.some(isVoid)) return lot;
    this.engine.outcomes.settleTaken(Lot.of<T>(slots.filter(isVoid)), 'merged');
    const rest = slots.filter((slot) => !isVoid(slot));
    return rest.length > 0 ? Lot.of<T>(rest) : undefined;
  }
}
