import type { GroupLanes } from '../lanes/group-lanes.js';
import type { Lane } from '../lanes/lane.js';
import type { ParkedLetters } from '../lanes/parked-letters.js';
import { BufferFullError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';
import { type Group, GroupRoute, groupOf, type Route } from '../model/route.js';
import type { Settings } from '../options/settings.js';

export interface GroupNeed {
  readonly route?: Route;
  readonly items: number;
  readonly bytes: number;
}

/** `'share'` is what a failing group may hold of a buffer that is half full. */
type GroupLimit = 'maxGroups' | 'groupCapacity' | 'share';

/** Holds each group against `groupCapacity`, and their number against `maxGroups`. */
export class GroupRoom<T> {
  constructor(
    private readonly settings: Settings,
    private readonly ledger: Pick<Ledger, 'held' | 'bytes'>,
    private readonly groups: Pick<GroupLanes<T>, 'size' | 'find'>,
    private readonly letters: Pick<ParkedLetters<T>, 'ofGroup'>,
    /** Makes all lanes deliver what they have. */
    private readonly hurryAll: () => void,
  ) {}

  routeOf(group: Group): Route {
    return this.groups.find(group)?.route ?? new GroupRoute(group);
  }

  /** The route of one more item, if that plainly fits. */
  routeFast(group: Group): Route | undefined {
    const { settings, groups } = this;
    const lane = groups.find(group);
    if (lane === undefined && groups.size >= settings.hurriesAtGroups) return undefined;
    const isFarFromLimits = this.ledger.held < settings.groupsFitBelow;
    if (!isFarFromLimits && this.limitOf(group, lane, 1, 0) !== undefined) return undefined;
    return lane === undefined ? new GroupRoute(group) : lane.route;
  }

  /** The limit that refuses this write, if any. Those in its way are made to deliver. */
  refusing({ route, items, bytes }: GroupNeed, newGroups = 1): GroupLimit | undefined {
    if (route === undefined || (items <= 0 && bytes <= 0)) return undefined;
    const { groups, settings } = this;
    const group = groupOf(route)!;
    const lane = groups.find(group);
    if (lane === undefined && groups.size + newGroups > settings.hurriesAtGroups) this.hurryAll();
    if (lane === undefined && groups.size + newGroups > settings.maxGroups) return 'maxGroups';
    const limit = this.limitOf(group, lane, items, bytes);
    if (limit !== undefined) lane?.request('capacity');
    return limit;
  }

  assertFits(writes: readonly GroupNeed[]): void {
    const sums = new Map<Group | undefined, GroupNeed>();
    for (const { route, items, bytes } of writes) {
      if (route === undefined) continue;
      const sum = sums.get(groupOf(route)) ?? { items: 0, bytes: 0 };
      sums.set(groupOf(route), { route, items: sum.items + items, bytes: sum.bytes + bytes });
    }
    let newGroups = 0;
    for (const [group, sum] of sums) {
      if (sum.items > 0 && this.groups.find(group!) === undefined) newGroups++;
      const limit = this.refusing(sum, newGroups);
      if (limit !== undefined) throw this.fullError(limit);
    }
  }

  private limitOf(
    group: Group,
    lane: Lane<T> | undefined,
    items: number,
    bytes: number,
  ): GroupLimit | undefined {
    const { capacity, capacityBytes, groupCapacity } = this.settings;
    const { ledger } = this;
    const parked = this.letters.ofGroup(group);
    const taken = lane?.taken;
    const held = parked.size + (lane?.waiting.size ?? 0) + (taken?.size ?? 0);
    if (items > 0 && held + items > groupCapacity) return 'groupCapacity';
    // What is parked is failing whatever became of the group's later batches.
    const isFailing = lane?.isFailing === true;
    const stuckItems = isFailing ? held : parked.size;
    const stuckBytes = parked.bytes + (isFailing ? lane.waiting.bytes + taken!.bytes : 0);
    const isOverShare =
      (items > 0 && ledger.held >= capacity / 2 && stuckItems > capacity / 10) ||
      (bytes > 0 && ledger.bytes >= capacityBytes / 2 && stuckBytes > capacityBytes / 10);
    return isOverShare ? 'share' : undefined;
  }

  // A group's name may be a customer's, so no message holds it.
  private fullError(limit: GroupLimit): BufferFullError {
    const { name, maxGroups, groupCapacity } = this.settings;
    const detail = {
      maxGroups: `the write is for a new group, and only ${maxGroups} may hold items (maxGroups)`,
      groupCapacity: `the write's group may hold no more than ${groupCapacity} items (groupCapacity)`,
      share: "the write's group is failing and holds over a tenth of a buffer that is half full",
    }[limit];
    return new BufferFullError(name, limit === 'share' ? 'groupCapacity' : limit, detail);
  }
}
