import type { Trigger } from '../model/batch-context.js';
import { Courier } from '../deliver/courier.js';
import { Forwarder } from '../deliver/forwarder.js';
import { unwatchExit, watchExit } from '../runtime/exit-watch.js';
import { Store } from '../lanes/store.js';
import type { Engine } from './engine.js';
import { Partition } from './partition.js';

/** A buffer's partitions, and what holds for all of them at once. */
export class Partitions<T> {
  readonly all: readonly Partition<T>[];
  /** Each partition's waiting store, side by side, which saves a write one cache miss. */
  readonly waiting: Store<T>[];
  /** Whether anything may be delivered yet. */
  isOpen = false;
  /** While true, only replayed runs up to `stage` may go, and new writes wait. */
  isReplaying: boolean;
  stage = -1;
  /** Whether a partition has stopped with items left. */
  hasHalted = false;

  private busy = 0;
  /** Partitions in which items wait that are not due. */
  private undue = 0;
  private onQuiet: (() => void)[] = [];
  private readonly onExit = (): void => this.request('stop');

  constructor(
    private readonly engine: Engine<T>,
    has: { readonly journal: boolean; readonly transport: boolean },
  ) {
    this.isReplaying = has.journal;
    this.waiting = Array.from({ length: engine.settings.partitions }, () => new Store<T>());
    this.all = this.waiting.map((_, index) => {
      const carrier = has.transport ? new Forwarder(engine) : new Courier(engine, engine.outcomes);
      return new Partition(engine, index, this.waiting, carrier);
    });
  }

  /** Why a first item is due at once, if it is. */
  get urgency(): Trigger | undefined {
    const { lifecycle, room, line } = this.engine;
    if (lifecycle.isHurried) return 'stop';
    return room.isPressed || line.size > 0 ? 'capacity' : undefined;
  }

  request(trigger: Trigger): void {
    if (this.undue > 0) for (const partition of this.all) partition.request(trigger);
  }

  open(): void {
    this.isOpen = true;
    this.wake();
  }

  beginStage(stage: number): void {
    this.stage = stage;
    this.wake();
  }

  endReplay(): void {
    this.isReplaying = false;
    this.wake();
    for (const { index } of this.all) this.engine.flushes.review(index);
  }

  /** Resolves when no partition is delivering or about to. */
  whenQuiet(): Promise<void> {
    return this.busy === 0 ? Promise.resolve() : new Promise((end) => this.onQuiet.push(end));
  }

  countBusy(change: 1 | -1): void {
    this.busy += change;
    if (change < 0) this.engine.runtime.log.reportDue();
    if (this.busy === 0) for (const end of this.onQuiet.splice(0)) end();
  }

  countUndue(change: 1 | -1): void {
    this.undue += change;
    if (this.undue === 0) unwatchExit(this.onExit);
    else if (this.undue === 1) watchExit(this.onExit);
  }

  announce(event: 'partition:start' | 'partition:stop'): void {
    const { name: buffer, events } = this.engine.runtime;
    if (!events.topics[event].isHeard) return;
    for (const { index } of this.all) events.topics[event].emit({ buffer, partition: index });
  }

  private wake(): void {
    for (const partition of this.all) partition.wake();
  }
}
