import type { LaneSet } from '../lanes/lane-set.js';
import type { ParkedLetters } from '../lanes/letters.js';
import type { WaitingItems } from '../lanes/waiting-items.js';
import type { Ledger } from '../model/ledger.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { GivenOptions, Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import { AwaitedWrites, OutcomeWaits } from './awaited-writes.js';
import { Deadlines } from './deadlines.js';
import { HeapLimit } from './heap-limit.js';
import { Intake } from './intake.js';
import { CapacityLimit, GroupLimit, JournalLimit, TurnLimit } from './limits.js';
import { Packer, type PreparedWrite } from './prepare.js';
import { Room, type WaitingWriters, WriteGuard } from './room.js';
import { type Grouping, Router, StickyPartition } from './router.js';
import { SpillLimit } from './spill.js';

/** What the write side is built on. */
export interface WriteBase<T> {
  readonly options: GivenOptions;
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly ledger: Ledger;
  readonly journal: JournalSession | undefined;
  readonly lanes: LaneSet<T>;
  readonly items: WaitingItems<T>;
  readonly parked: ParkedLetters<T>;
  readonly writers: WaitingWriters<PreparedWrite<T>>;
  readonly grouping: Grouping | undefined;
}

/** What a kind writes through. */
export interface Writes<T> {
  readonly guard: WriteGuard;
  readonly router: Router<T>;
  readonly packer: Packer<T>;
  readonly room: Room<T>;
  readonly intake: Intake<T>;
  readonly awaited: AwaitedWrites<T>;
}

export function buildWrites<T>(base: WriteBase<T>): Writes<T> {
  const { options, runtime, settings, ledger, journal, lanes, parked, writers, grouping } = base;
  const backlog = {
    stores: () => lanes.all.map(({ waiting }) => waiting),
    isPaused: () => lanes.couriers.pause.isOn,
  };
  const capacity = new CapacityLimit(settings, ledger, lanes.pressure, parked);
  const heap = options.heapLimit === false ? undefined : new HeapLimit(runtime, ledger, backlog);
  const limits = {
    groups: grouping && new GroupLimit(settings, ledger, lanes, parked),
    heap,
    capacity,
    turn: new TurnLimit(settings, writers, capacity),
    spill: settings.spills ? new SpillLimit(lanes, journal!, capacity, heap) : undefined,
    disk: journal && new JournalLimit(settings.name, journal),
  };
  const guard = new WriteGuard(settings, ledger, runtime.events.topics.write);
  const room = new Room(limits, guard, writers, ledger, lanes);
  const intake = new Intake(runtime, settings, room, base.items);
  const deadlines = new Deadlines(runtime, settings, base.items, journal);
  const outcomes = new OutcomeWaits(runtime, settings, lanes, deadlines, journal);
  const routes = grouping
    ? { grouping, limit: limits.groups! }
    : new StickyPartition(lanes.fixed, settings);
  return {
    guard,
    router: new Router(runtime, settings, options, guard, routes),
    packer: new Packer(settings, options, runtime.log, journal),
    room,
    intake,
    awaited: new AwaitedWrites(runtime, settings, intake, room, outcomes),
  };
}
