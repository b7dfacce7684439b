import type { LaneSet } from '../lanes/lane-set.js';
import type { Lane } from '../lanes/lane.js';
import type { ParkedLetters } from '../lanes/letters.js';
import type { Pressure } from '../lanes/pressure.js';
import { BufferFullError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';
import type { DiskLimit, JournalSession } from '../model/ports/journal.js';
import { type Group, groupOf, GroupRoute, type Route } from '../model/route.js';
import type { Settings } from '../options/settings.js';
import { plural } from '../runtime/buffer-log.js';
import { IGNORED, type Need } from './prepare.js';

/** One reason for which a buffer may be full. `Room` asks each in turn. */
export interface Limit {
  /** Whether it has no room for all of these together. */
  refuses(needs: readonly Need[]): boolean;
  /** The error for needs that it has just refused. */
  fullError(needs: readonly Need[]): BufferFullError;
  /** Whether it would refuse any new item. */
  readonly isReached: boolean;
  /** Whether dropping the oldest items makes room at once. */
  readonly isEasedByDrops: boolean;
  /** While fewer items than this are held, one more changes nothing that it acts on. */
  readonly steadyBelow: number;
  /** Looks again, before the writers that wait are let in. */
  update?(): void;
  /** Whether every lane should now deliver what it has. Asked after those writers. */
  takePressure?(): boolean;
  close?(): void;
}

function itemsOf(needs: readonly Need[]): number {
  let items = 0;
  for (const need of needs) items += need.items;
  return items;
}

function bytesOf(needs: readonly Need[]): number {
  let bytes = 0;
  for (const need of needs) bytes += need.bytes;
  return bytes;
}

/** Writes that join entries, and make them no larger, take no room. */
export function takesRoom(needs: readonly Need[]): boolean {
  return itemsOf(needs) > 0 || bytesOf(needs) > 0;
}

const ANY_ITEM: readonly Need[] = [{ items: 1, bytes: 1 }];

/** `capacity` and `capacityBytes`. */
export class CapacityLimit implements Limit {
  readonly isEasedByDrops = true;

  constructor(
    private readonly settings: Settings,
    private readonly ledger: Ledger,
    private readonly pressure: Pressure,
    private readonly letters: ParkedLetters<unknown>,
  ) {}

  get isReached(): boolean {
    return this.refuses(ANY_ITEM);
  }

  get steadyBelow(): number {
    return this.pressure.steadyBelow;
  }

  get steadyBytesBelow(): number {
    return this.pressure.steadyBytesBelow;
  }

  /** How many letters are parked, if they take up half of the room or more. */
  get lettersInTheWay(): number {
    const { parked, parkedBytes } = this.ledger;
    const { capacity, capacityBytes } = this.settings;
    return parked >= capacity / 2 || parkedBytes >= capacityBytes / 2 ? parked : 0;
  }

  refuses(needs: readonly Need[]): boolean {
    return this.excessItems(itemsOf(needs)) > 0 || this.excessBytes(bytesOf(needs)) > 0;
  }

  /** How many items would have to leave before this many more fit. */
  excessItems(items: number): number {
    const { held, outdated, stalled } = this.ledger;
    return items > 0 ? held - outdated + stalled.records + items - this.settings.capacity : 0;
  }

  excessBytes(more: number): number {
    const { bytes, outdatedBytes, stalled } = this.ledger;
    return more > 0
      ? bytes - outdatedBytes + stalled.bytes + more - this.settings.capacityBytes
      : 0;
  }

  takePressure(): boolean {
    // With `spill`, items give way to the disk instead.
    if (!this.settings.spills) this.makeRoom(this.isOverfull);
    return this.pressure.measure();
  }

  /** Has letters that give way do so, for as long as `isOverfull` says. */
  makeRoom(isOverfull: () => boolean): void {
    if (this.ledger.outdated > 0) this.letters.makeRoom(isOverfull);
  }

  fullError(needs: readonly Need[]): BufferFullError {
    const { held, bytes, parked, parkedBytes, stalled } = this.ledger;
    const { name, capacity, capacityBytes } = this.settings;
    const items = itemsOf(needs);
    const byCount = this.excessItems(items) > 0 || capacityBytes === Infinity;
    let detail = byCount
      ? `it holds ${held + stalled.records} of ${plural(capacity, 'item')} (capacity)`
      : `it holds ${bytes + stalled.bytes} of ${plural(capacityBytes, 'byte')} (capacityBytes)`;
    if (!this.refuses(needs)) detail += ', and earlier writes wait for the rest';
    else if (!byCount) detail += `, and the write needs ${bytesOf(needs)}`;
    else if (items > 1) detail += `, and the write needs at least ${items}`;
    if (stalled.records > 0) {
      detail += `; that includes ${plural(stalled.records, 'item')} still on disk, whose replay is failing`;
    }
    if (parked > 0) {
      const share = byCount ? '' : ` of ${plural(parkedBytes, 'byte')}`;
      detail += `; that includes ${plural(parked, 'parked dead letter')}${share}; see deadLetters(), redrive() and clearDeadLetters()`;
    }
    return new BufferFullError(name, byCount ? 'capacity' : 'capacityBytes', detail);
  }

  private readonly isOverfull = (): boolean =>
    this.ledger.held > this.settings.capacity || this.ledger.bytes > this.settings.capacityBytes;
}

/** What the limits see of the writers that wait for room. */
export interface Line {
  readonly size: number;
  readonly total: number;
  hasKey(identity: Need['identity']): boolean;
}

/** Keeps a new write from taking the room that earlier ones wait for. */
export class TurnLimit implements Limit {
  readonly isEasedByDrops = true;
  readonly steadyBelow = Infinity;

  constructor(
    private readonly settings: Settings,
    private readonly writers: Line,
    private readonly capacity: CapacityLimit,
  ) {}

  get isReached(): boolean {
    return this.writers.size > 0;
  }

  refuses(needs: readonly Need[]): boolean {
    if (this.writers.total === 0) return false;
    return (this.isReached && takesRoom(needs)) || this.findOvertaking(needs);
  }

  /** Whether it would pass an earlier write to its key, and then be overwritten by that. */
  overtakes({ identity, item }: Need): boolean {
    return this.settings.type === 'map' && item !== IGNORED && this.writers.hasKey(identity);
  }

  fullError(needs: readonly Need[]): BufferFullError {
    return this.capacity.fullError(needs);
  }

  private findOvertaking(needs: readonly Need[]): boolean {
    return needs.some((need) => this.overtakes(need));
  }
}

const DISK_DETAILS: Record<DiskLimit, string> = {
  maxBytes: 'its journal has reached maxBytes',
  disk: "its journal's volume has no more room",
};

/** The room that a journal has on disk. */
export class JournalLimit implements Limit {
  /** A disk is freed only later. */
  readonly isEasedByDrops = false;
  readonly steadyBelow = Infinity;

  constructor(
    private readonly buffer: string,
    private readonly journal: JournalSession,
  ) {}

  get isReached(): boolean {
    return this.journal.isFull;
  }

  /** A record that is written again takes its room twice, until the journal has caught up. */
  get isBehind(): boolean {
    return this.journal.isBehind;
  }

  catchUp(): Promise<void> {
    return this.journal.sync();
  }

  refuses(needs: readonly Need[]): boolean {
    return this.limitFor(needs) !== undefined;
  }

  takePressure(): boolean {
    return this.journal.isHalfFull || this.journal.isFull;
  }

  fullError(needs: readonly Need[]): BufferFullError {
    const limit = this.limitFor(needs) ?? 'disk';
    const detail = `${DISK_DETAILS[limit]}, counting what it keeps free so that it can drain`;
    return new BufferFullError(this.buffer, limit, detail);
  }

  /** The limit that these would pass, if any. */
  limitFor(needs: readonly { readonly payload?: Uint8Array }[]): DiskLimit | undefined {
    let records = 0;
    let bytes = 0;
    for (const { payload } of needs) {
      if (payload === undefined) continue;
      records++;
      bytes += payload.length;
    }
    return records > 0 ? this.journal.lacksRoom(records, bytes) : undefined;
  }
}

/** `'share'` is what a failing group may hold of a buffer that is half full. */
type GroupRule = 'maxGroups' | 'groupCapacity' | 'share';

/** Holds each group against `groupCapacity`, and their number against `maxGroups`. */
export class GroupLimit<T> implements Limit {
  /** One group's limit leaves room for the others. */
  readonly isReached = false;
  readonly isEasedByDrops = true;
  readonly steadyBelow = Infinity;
  private readonly groups = this.lanes.groups!;

  constructor(
    private readonly settings: Settings,
    private readonly ledger: Ledger,
    private readonly lanes: LaneSet<T>,
    private readonly letters: ParkedLetters<T>,
  ) {}

  routeOf(group: Group): Route {
    return this.groups.find(group)?.route ?? new GroupRoute(group);
  }

  /** The route of one more item, if that plainly fits. */
  routeFast(group: Group): Route | undefined {
    const { settings, groups } = this;
    const lane = groups.find(group);
    if (lane === undefined && groups.size >= settings.hurriesAtGroups) return undefined;
    const isFarFromLimits = this.ledger.held + this.ledger.spilled < settings.groupsFitBelow;
    if (!isFarFromLimits && this.ruleBroken(group, lane, 1, 0) !== undefined) return undefined;
    return lane === undefined ? new GroupRoute(group) : lane.route;
  }

  /** The groups that are in the way are made to deliver. */
  refuses(needs: readonly Need[]): boolean {
    return this.ruleFor(needs) !== undefined;
  }

  // A group's name may be a customer's, so no message holds it.
  fullError(needs: readonly Need[]): BufferFullError {
    const { name, maxGroups, groupCapacity } = this.settings;
    const rule = this.ruleFor(needs)!;
    const detail = {
      maxGroups: `the write is for a new group, and only ${maxGroups} may hold items (maxGroups)`,
      groupCapacity: `the write's group may hold no more than ${groupCapacity} items (groupCapacity)`,
      share: "the write's group is failing and holds over a tenth of a buffer that is half full",
    }[rule];
    return new BufferFullError(name, rule === 'share' ? 'groupCapacity' : rule, detail);
  }

  private ruleFor(needs: readonly Need[]): GroupRule | undefined {
    const { groups, settings } = this;
    // Under `auto` letters lock nothing, so a group that may only hold some is not counted.
    let count = groups.size - (settings.isAuto ? this.lanes.turns.size : 0);
    for (const { route, items, bytes } of needs.length === 1 ? needs : sumByGroup(needs)) {
      if (route === undefined || (items <= 0 && bytes <= 0)) continue;
      const group = groupOf(route)!;
      const lane = groups.find(group);
      if (lane === undefined) {
        if (++count > settings.hurriesAtGroups) this.lanes.request('capacity');
        if (count > settings.maxGroups) return 'maxGroups';
      }
      const rule = this.ruleBroken(group, lane, items, bytes);
      if (rule === undefined) continue;
      lane?.request('capacity');
      return rule;
    }
    return undefined;
  }

  private ruleBroken(
    group: Group,
    lane: Lane<T> | undefined,
    items: number,
    bytes: number,
  ): GroupRule | undefined {
    const { capacity, capacityBytes, groupCapacity } = this.settings;
    const { ledger } = this;
    const parked = this.settings.isAuto ? { size: 0, bytes: 0 } : this.letters.ofGroup(group);
    const taken = lane?.taken;
    const held = parked.size + (lane?.waiting.size ?? 0) + (taken?.size ?? 0);
    const spilled = this.settings.spills ? (lane?.unread ?? 0) : 0;
    if (items > 0 && held + spilled + items > groupCapacity) return 'groupCapacity';
    // A failing group's items go to the disk, and take no other's room.
    if (this.settings.spills) return undefined;
    // What is parked is failing whatever became of the group's later batches.
    const isFailing = lane?.isFailing === true;
    const stuckItems = isFailing ? held : parked.size;
    const stuckBytes = parked.bytes + (isFailing ? lane.waiting.bytes + taken!.bytes : 0);
    const allItems = ledger.held - (this.settings.isAuto ? ledger.parked : 0);
    const allBytes = ledger.bytes - (this.settings.isAuto ? ledger.parkedBytes : 0);
    const isOverShare =
      (items > 0 && allItems >= capacity / 2 && stuckItems > capacity / 10) ||
      (bytes > 0 && allBytes >= capacityBytes / 2 && stuckBytes > capacityBytes / 10);
    return isOverShare ? 'share' : undefined;
  }
}

function sumByGroup(needs: readonly Need[]): Need[] {
  const sums = new Map<Group | undefined, Need>();
  for (const { route, items, bytes } of needs) {
    if (route === undefined) continue;
    const sum = sums.get(groupOf(route)) ?? { items: 0, bytes: 0 };
    sums.set(groupOf(route), { route, items: sum.items + items, bytes: sum.bytes + bytes });
  }
  return [...sums.values()];
}
