import type { Couriers } from '../deliver/delivery.js';
import type { Trigger } from '../model/batch-context.js';
import type { BufferEvents } from '../model/buffer-events.js';
import type { GroupStats, PartitionStats } from '../model/buffer-stats.js';
import { BufferNotReadyError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';
import type { LaneKey } from '../model/ports/journal.js';
import { type Group, GroupRoute, type Route } from '../model/route.js';
import type { Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import { Cursor } from './cursor.js';
import type { Cutter } from './cutter.js';
import { Flushes } from './flushes.js';
import { Lane, type LaneOwner } from './lane.js';
import type { Outcomes } from './outcomes.js';
import { Turns } from './parked-lines.js';
import type { Load, Pressure } from './pressure.js';
import type { Triggers } from './triggers.js';

/** A buffer's lanes, one for each partition or else for each group, and what holds for them all. */
export class LaneSet<T> implements LaneOwner<T> {
  readonly outcomes: Outcomes<T> = this.cutter.outcomes;
  readonly ledger: Ledger = this.outcomes.ledger;
  readonly turns = new Turns<T>(this.runtime, this.settings);
  readonly flushes = new Flushes(this.runtime, this.ledger);
  readonly tuner = this.couriers.tuner;
  readonly cursor = this.settings.hasJournal
    ? new Cursor<T>(this.runtime, this.settings, this.ledger)
    : undefined;
  readonly notDue = new Set<Triggers>();
  /**
   * The partitions. With groups it is one lane that never holds an item, and stands for the groups
   * that have no lane yet, as those of a journal that is still being read.
   */
  readonly fixed: readonly Lane<T>[];
  readonly groups: GroupLanes<T> | undefined;
  /** False while Nest boots. */
  isStarted = false;
  /** Whether the journal and the transport are open too, so that it delivers. */
  isOpen = false;
  private busy = 0;
  private readonly onQuiet: (() => void)[] = [];

  constructor(
    readonly runtime: Runtime,
    readonly settings: Settings,
    readonly cutter: Cutter<T>,
    readonly couriers: Couriers<T>,
    readonly pressure: Pressure,
  ) {
    const length = settings.hasGroups ? 1 : settings.partitions;
    this.fixed = Array.from({ length }, (_, index) => new Lane(index, index, this));
    const makeGroup = (route: Route, slot: number): Lane<T> => new Lane(route, slot, this);
    this.groups = settings.hasGroups ? new GroupLanes(makeGroup) : undefined;
    runtime.drain.onBegin(() => this.request('stop'));
    couriers.pause.onEnd(() => this.wake());
  }

  get size(): number {
    return this.groups?.size ?? this.fixed.length;
  }

  get all(): readonly Lane<T>[] {
    return this.groups === undefined ? this.fixed : [...this.fixed, ...this.groups.values()];
  }

  /** While paused, items keep waiting, and a Map's keep merging. A transport still takes them. */
  get mayDeliver(): boolean {
    return this.isOpen && !(this.couriers.pause.isOn && !this.settings.hasTransport);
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

  /** The lane that a journal knows by this key, if it exists. */
  withKey(key: LaneKey): Lane<T> | undefined {
    if (key === undefined) return undefined;
    return this.groups ? this.groups.find(key) : this.fixed[key as number];
  }

  request(trigger: Trigger): void {
    // Pressure asks at every write, and a lane that is due has nothing to learn from it.
    if (trigger === 'capacity') for (const triggers of this.notDue) triggers.fire(trigger);
    else for (const lane of this.all) lane.request(trigger);
  }

  /** Throws while delivery cannot begin. */
  assertStarted(call: string): void {
    if (this.isStarted || this.runtime.drain.isStopping) return;
    throw new BufferNotReadyError(this.runtime.name, call);
  }

  open(): void {
    this.isOpen = true;
    this.flushes.widen();
    if (this.settings.spills) this.followCursor();
    this.wake();
  }

  /** The cursor has moved. */
  followCursor(): void {
    // A group with unread records gets its lane now, so that a flush finds it.
    for (const key of this.groups ? this.cursor!.keys : []) {
      if (key !== undefined) this.at(new GroupRoute(key));
    }
    for (const lane of this.all) lane.followCursor();
  }

  /** Resolves when no lane is delivering or about to. */
  whenQuiet(): Promise<void> {
    return this.busy === 0 ? Promise.resolve() : new Promise((end) => this.onQuiet.push(end));
  }

  noteRest(lane: Lane<T>): void {
    // A group that has gone leaves room for another.
    if (this.groups?.retire(lane)) this.ledger.changeHeld(0, 0);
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

  get areAllBusy(): boolean {
    return this.busy >= Math.min(this.settings.partitions, this.settings.concurrency);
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

/** How many groups `stats()` lists. Half are the largest, and the rest the oldest. */
const LISTED = 20;

/** The lanes of `groupBy`: each is made for its group's first item, and goes when it is idle. */
export class GroupLanes<T> {
  /** Each lane has a small number while it lives, under which `dropOldest` knows it. */
  readonly bySlot: (Lane<T> | undefined)[] = [];
  private readonly lanes = new Map<Group, Lane<T>>();
  private readonly freeSlots: number[] = [];
  /** The lane found last, since a write asks twice. */
  private last: Lane<T> | undefined = undefined;

  constructor(private readonly makeLane: (route: GroupRoute, slot: number) => Lane<T>) {}

  get size(): number {
    return this.lanes.size;
  }

  values(): Iterable<Lane<T>> {
    return this.lanes.values();
  }

  find(group: Group): Lane<T> | undefined {
    return (this.last = this.lanes.get(group));
  }

  at(route: GroupRoute): Lane<T> {
    const { last } = this;
    if (last !== undefined && last.route === route) return last;
    return this.find(route.group) ?? this.add(route);
  }

  /** Lets go of a lane that has nothing left to do. Returns whether it did. */
  retire(lane: Lane<T>): boolean {
    if (this.bySlot[lane.slot] !== lane || !lane.isIdle) return false;
    this.lanes.delete(lane.key);
    this.bySlot[lane.slot] = this.last = undefined;
    this.freeSlots.push(lane.slot);
    if (this.lanes.size === 0) this.bySlot.length = this.freeSlots.length = 0;
    lane.close();
    return true;
  }

  stats(now: number, parkedOf: (group: Group) => Load): GroupStats[] {
    const all = Array.from(this.lanes, ([group, lane]) => ({
      group,
      size: lane.size,
      inFlight: lane.taken.size,
      parked: parkedOf(group).size,
      oldestAgeMs: now - (lane.oldestSince ?? now),
      failing: lane.isFailing,
    }));
    const held = ({ size, inFlight, parked }: GroupStats): number => size + inFlight + parked;
    const largest = all.sort((a, b) => held(b) - held(a)).splice(0, LISTED / 2);
    return [...largest, ...all.sort((a, b) => b.oldestAgeMs - a.oldestAgeMs).slice(0, LISTED / 2)];
  }

  private add(route: GroupRoute): Lane<T> {
    const slot = this.freeSlots.pop() ?? this.bySlot.length;
    const lane = (this.bySlot[slot] = this.makeLane(route, slot));
    this.lanes.set(route.group, lane);
    return lane;
  }
}
