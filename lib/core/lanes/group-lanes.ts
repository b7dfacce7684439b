import type { GroupStats } from '../model/buffer-stats.js';
import type { Group, GroupRoute } from '../model/route.js';
import type { Lane } from './lane.js';
import type { Load } from './pressure.js';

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
      size: lane.waiting.size,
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
