import type { Trigger } from '../model/batch-context.js';
import type { DrainSignal } from '../model/drain-signal.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Lane, LaneOwner } from './lane.js';
import type { Pressure } from './pressure.js';
import type { Scheduler } from './scheduler.js';
import type { TriggerOwner } from './triggers.js';

/** A buffer's lanes, one for each partition, and what holds for all of them at once. */
export class LaneSet<T> implements LaneOwner, TriggerOwner {
  readonly all: readonly Lane<T>[];
  isOpen = false;
  private busy = 0;
  /** Lanes in which items wait that are not due. */
  private notDue = 0;
  private readonly onQuiet: (() => void)[] = [];

  constructor(
    private readonly runtime: Pick<Runtime, 'name' | 'log' | 'events'>,
    readonly scheduler: Scheduler,
    private readonly drain: DrainSignal,
    readonly pressure: Pressure,
    readonly noteFirstItem: () => void,
    count: number,
    makeLane: (index: number, set: LaneSet<T>) => Lane<T>,
  ) {
    this.all = Array.from({ length: count }, (_, index) => makeLane(index, this));
    drain.onBegin(() => this.request('stop'));
  }

  get isDraining(): boolean {
    return this.drain.hasBegun;
  }

  get isBusy(): boolean {
    return this.busy > 0;
  }

  at(route: number): Lane<T> {
    // A division is a good part of a write's cost, and one partition needs none.
    return this.all[route === 0 ? 0 : route % this.all.length]!;
  }

  request(trigger: Trigger): void {
    if (this.notDue > 0) for (const lane of this.all) lane.request(trigger);
  }

  open(): void {
    this.isOpen = true;
    for (const lane of this.all) lane.wake();
  }

  /** Resolves when no lane is delivering or about to. */
  whenQuiet(): Promise<void> {
    return this.busy === 0 ? Promise.resolve() : new Promise((end) => this.onQuiet.push(end));
  }

  countBusy(change: 1 | -1): void {
    this.busy += change;
    if (change < 0) this.runtime.log.reportDue();
    if (this.busy === 0) for (const end of this.onQuiet.splice(0)) end();
  }

  countNotDue(change: 1 | -1): void {
    this.notDue += change;
  }

  announce(event: 'partition:start' | 'partition:stop'): void {
    const { name: buffer, events } = this.runtime;
    if (!events.topics[event].isHeard) return;
    for (const { index } of this.all) events.topics[event].emit({ buffer, partition: index });
  }
}
