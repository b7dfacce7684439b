import type { Trigger } from '../model/batch-context.js';
import type { BufferEvents } from '../model/buffer-events.js';
import type { PartitionStats } from '../model/buffer-stats.js';
import type { DrainSignal } from '../model/drain-signal.js';
import type { Route } from '../model/route.js';
import type { Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import { GroupLanes } from './group-lanes.js';
import type { Lane, LaneOwner } from './lane.js';
import type { Pressure } from './pressure.js';
import type { Scheduler } from './scheduler.js';
import type { TriggerOwner, Triggers } from './triggers.js';

/** Who is told of changes in the set of lanes. */
export interface LaneSetListener {
  /** A lane has got its first item. */
  onFirstItem(): void;
  /** A group has gone, and left room for another. */
  onGroupGone(): void;
}

/** A buffer's lanes, one for each partition or else for each group, and what holds for them all. */
export class LaneSet<T> implements LaneOwner<T>, TriggerOwner {
  /**
   * The partitions. With groups it is one lane that never holds an item, and stands for the groups
   * that have no lane yet, as those of a journal that is still being read.
   */
  readonly fixed: readonly Lane<T>[];
  readonly groups: GroupLanes<T> | undefined;
  /** Set by a replay: whether a lane's new writes wait for the journal. */
  awaitsReplay: ((lane: Lane<T>) => boolean) | undefined = undefined;
  /** Set by a replay too. */
  unreadOf: (lane: Lane<T>) => number = () => 0;
  /** Called before the first delivery. */
  onOpen: (() => void) | undefined = undefined;
  isOpen = false;
  private busy = 0;
  /** Lanes in which items wait that are not due. */
  readonly notDue = new Set<Triggers>();
  private readonly onQuiet: (() => void)[] = [];

  constructor(
    private readonly runtime: Pick<Runtime, 'name' | 'log' | 'events'>,
    private readonly settings: Pick<Settings, 'partitions' | 'hasGroups' | 'hasTransport'>,
    readonly scheduler: Scheduler,
    private readonly drain: DrainSignal,
    private readonly pause: { readonly isOn: boolean; onEnd(listener: () => void): unknown },
    readonly pressure: Pressure,
    private readonly listener: LaneSetListener,
    makeLane: (route: Route, slot: number, set: LaneSet<T>) => Lane<T>,
  ) {
    const length = settings.hasGroups ? 1 : settings.partitions;
    this.fixed = Array.from({ length }, (_, index) => makeLane(index, index, this));
    const makeGroup = (route: Route, slot: number): Lane<T> => {
      const lane = makeLane(route, slot, this);
      if (this.awaitsReplay?.(lane)) lane.awaitReplay(true);
      return lane;
    };
    this.groups = settings.hasGroups ? new GroupLanes(makeGroup) : undefined;
    drain.onBegin(() => this.request('stop'));
    pause.onEnd(() => this.wake());
  }

  get all(): readonly Lane<T>[] {
    return this.groups === undefined ? this.fixed : [...this.fixed, ...this.groups.values()];
  }

  /** While paused, items keep waiting, and a Map's keep merging. A transport still takes them. */
  get mayDeliver(): boolean {
    return this.isOpen && !(this.pause.isOn && !this.settings.hasTransport);
  }

  get isDraining(): boolean {
    return this.drain.hasBegun;
  }

  get isBusy(): boolean {
    return this.busy > 0;
  }

  /** Makes a group's lane if it has none. */
  at(route: Route): Lane<T> {
    if (typeof route !== 'number') return this.groups!.at(route);
    // A division is a good part of a write's cost, and only a hash needs one.
    const { fixed } = this;
    return fixed[route < fixed.length ? route : route % fixed.length]!;
  }

  request(trigger: Trigger): void {
    // Pressure asks at every write, and a lane that is due has nothing to learn from it.
    if (trigger === 'capacity') for (const triggers of this.notDue) triggers.fire(trigger);
    else for (const lane of this.all) lane.request(trigger);
  }

  open(): void {
    this.isOpen = true;
    this.onOpen?.();
    this.wake();
  }

  /** Resolves when no lane is delivering or about to. */
  whenQuiet(): Promise<void> {
    return this.busy === 0 ? Promise.resolve() : new Promise((end) => this.onQuiet.push(end));
  }

  noteFirstItem(): void {
    this.listener.onFirstItem();
  }

  noteRest(lane: Lane<T>): void {
    if (this.groups?.retire(lane)) this.listener.onGroupGone();
  }

  /** A lane that waits for the replay of one that fails has nothing of its own to attempt. */
  noteStall(): void {
    if (!this.fixed.some((lane) => lane.isReplaying)) return;
    for (const lane of this.all) if (lane.isReplaying && !lane.isBusy) lane.marks.releaseAttempts();
  }

  /** Such a lane's flush makes those try that it waits for, or it would sit out their backoff. */
  attemptReplays(): void {
    for (const lane of this.all) if (lane.isReplaying && lane.isBusy) lane.attemptNow();
  }

  countBusy(change: 1 | -1): void {
    this.busy += change;
    if (change < 0) this.runtime.log.reportDue();
    if (this.busy === 0) for (const end of this.onQuiet.splice(0)) end();
  }

  /** With groups, a partition's figures are those of the groups that hash to it. */
  partitionStats(): PartitionStats[] {
    const fixed = this.fixed.map((lane) => lane.stats());
    if (this.groups === undefined) return fixed;
    const length = this.settings.partitions;
    const sums = Array.from({ length }, (_, partition) => ({ ...fixed[0]!, partition }));
    for (const lane of this.groups.values()) {
      const { partition, size, inFlight, nextRunInMs: next } = lane.stats();
      const sum = sums[partition]!;
      sum.size += size;
      sum.inFlight += inFlight;
      if (next !== null) sum.nextRunInMs = Math.min(next, sum.nextRunInMs ?? next);
    }
    return sums;
  }

  announce<E extends 'partition:start' | 'partition:stop'>(
    event: E,
    more: Omit<BufferEvents[E], 'buffer' | 'partition'>,
  ): void {
    const { name: buffer, events } = this.runtime;
    for (let partition = 0; partition < this.settings.partitions; partition++) {
      events.topics[event].emit({ buffer, partition, ...more } as BufferEvents[E]);
    }
  }

  private wake(): void {
    for (const lane of this.all) lane.wake();
  }
}
