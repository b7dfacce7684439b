import type { Trigger } from '../model/batch-context.js';
import type { Ledger } from '../model/ledger.js';
import type { JournalSession, Seal } from '../model/ports/journal.js';
import { type ItemRecord, type Packing, QueueRecord, RecordList } from '../model/record.js';
import { type Group, groupOf, type Route, routeHash } from '../model/route.js';
import type { LaneSet } from './lane-set.js';
import type { Lane } from './lane.js';
import { Store } from './store.js';

/** Every change to what waits in the lanes, each noted in the ledger and the journal. */
export class WaitingItems<T> {
  private readonly arrivals: ArrivalLog | undefined;

  readonly ledger: Ledger = this.lanes.ledger;
  private readonly keepsPayloads = this.lanes.settings.hasTransport;

  constructor(
    private readonly lanes: LaneSet<T>,
    private readonly journal: JournalSession | undefined,
  ) {
    this.arrivals =
      lanes.settings.overflow === 'dropOldest'
        ? new ArrivalLog(this.bySlot, lanes.groups ? Uint32Array : Uint16Array)
        : undefined;
  }

  /** Adds an item that needs no record. */
  add(route: Route, item: T): void {
    const lane = this.enter(route);
    if (lane.waiting.push(item)) lane.triggers.noteWrite();
  }

  /** Adds a Queue's item, and returns its record if it needs one. */
  addItem(
    route: Route,
    item: T,
    packing: Packing | undefined,
    isAwaited: boolean,
  ): ItemRecord<T> | undefined {
    if (packing === undefined && !isAwaited) return void this.add(route, item);
    const record = new QueueRecord(route, item);
    this.addRecord(record, packing);
    return record;
  }

  /** Adds a Queue's item that has a size, and is neither encoded nor awaited. */
  addMeasured(route: Route, item: T, bytes: number): void {
    const record = new QueueRecord(route, item);
    this.ledger.bytes += record.bytes = bytes;
    this.addRecord(record);
  }

  addRecord(record: ItemRecord<T>, packing?: Packing): void {
    if (packing !== undefined) this.append(record, packing);
    const lane = this.enter(record.route);
    if (lane.waiting.pushRecord(record)) lane.triggers.noteWrite();
  }

  /** Adds records as one batch under a given id, behind all that waits in its lane. */
  addBatch(
    { id, partOf }: Pick<Seal, 'id' | 'partOf'>,
    route: Route,
    records: ItemRecord<T>[],
    packings: Packing[],
  ): void {
    const lane = this.lanes.at(route);
    const store = new Store<T>(records.length);
    records.forEach((record, index) => {
      this.append(record, packings[index]!);
      store.pushRecord(record);
    });
    store.isTaken = true;
    store.since = this.lanes.runtime.clock.now();
    const seal = {
      id,
      ...(partOf && { partOf }),
      partition: lane.index,
      trigger: 'redrive',
    } as const;
    this.journal?.seal(
      seal,
      records.map(({ journalId }) => journalId!),
    );
    lane.enqueue({ store, trigger: 'redrive', seal });
    this.ledger.written += records.length;
    this.ledger.inFlight += records.length;
    this.ledger.changeHeld(records.length, 0);
  }

  request(route: Route, trigger: Trigger): void {
    this.lanes.at(route).request(trigger);
  }

  /** Accounts for a write that changed a waiting record. */
  revise(record: ItemRecord<T>, packing: Packing): void {
    const lane = this.lanes.at(record.route);
    this.ledger.countMerge();
    lane.waiting.bytes += packing.bytes - record.bytes;
    this.pack(record, packing);
    this.journal?.replace(record.journalId!, packing.payload!, record.isConditional);
    lane.triggers.noteWrite();
  }

  remove(record: ItemRecord<T>, outcome: 'removed' | 'merged'): void {
    const lane = this.lanes.at(record.route);
    lane.removeRecord(record);
    this.settle(lane, RecordList.of<T>([record]), outcome);
  }

  /** Removes those of a Queue's records that have been in no call, and returns them. */
  takeBack(records: readonly ItemRecord<T>[]): ItemRecord<T>[] {
    const byLane = new Map<Lane<T>, ItemRecord<T>[]>();
    const spilled: ItemRecord<T>[] = [];
    for (const record of records) {
      const lane = this.lanes.at(record.route);
      if (this.lanes.cursor?.awaited.get(record.journalId!) === record) spilled.push(record);
      else if (!byLane.get(lane)?.push(record)) byLane.set(lane, [record]);
    }
    return this.ledger.atomically(() => [
      ...spilled.filter((record) => this.takeBackSpilled(record)),
      ...[...byLane].flatMap(([lane, own]) => {
        const taken = lane.takeBack(own);
        if (taken.length > 0) this.settle(lane, RecordList.of<T>(taken), 'removed');
        return taken;
      }),
    ]);
  }

  /** Takes out all that waits in these lanes, and returns it. */
  clear(lanes: readonly Lane<T>[]): T[] {
    return this.ledger.atomically(() =>
      lanes.flatMap((lane) => {
        if (lane.waiting.size === 0) return [];
        const list = lane.removeWaiting();
        this.settle(lane, list, 'removed');
        return list.items();
      }),
    );
  }

  dump(): T[] {
    return this.lanes.all.flatMap((lane) => lane.waiting.peek().items());
  }

  /** Whether dropping could free this much. */
  canDrop(items: number, bytes: number): boolean {
    for (const lane of this.lanes.all) {
      items -= lane.droppable;
      bytes -= lane.droppableBytes;
      if (items <= 0 && bytes <= 0) return true;
    }
    return false;
  }

  /** Drops the oldest item that is not at the processor, of one group or else of all. */
  dropOldest(group?: Group): { route: Route; list: RecordList<T> } | undefined {
    const lane = group === undefined ? this.laneOfOldest() : this.lanes.groups?.find(group);
    if (lane === undefined || lane.droppable === 0) return undefined;
    const list = RecordList.of<T>([lane.removeOldest()]);
    this.settle(lane, list, 'dropped');
    return { route: lane.route, list };
  }

  /** `dropOldest` for an item that is added at once, so that no room is announced. */
  dropForNext(): boolean {
    const lane = this.laneOfOldest();
    if (lane === undefined) return false;
    this.lanes.outcomes.countDropped(lane.removeOldest());
    this.ledger.held--;
    return true;
  }

  private takeBackSpilled(record: ItemRecord<T>): boolean {
    const lane = this.lanes.at(record.route);
    const amount = this.journal!.takeBack(lane.key, record.journalId!);
    if (amount === undefined) return false;
    this.lanes.cursor!.remove(lane.key, record, amount);
    lane.noteTakenBack();
    return true;
  }

  private laneOfOldest(): Lane<T> | undefined {
    const slot = this.arrivals?.takeOldest();
    return slot === undefined ? undefined : this.bySlot[slot];
  }

  private get bySlot(): readonly (Lane<T> | undefined)[] {
    return this.lanes.groups?.bySlot ?? this.lanes.fixed;
  }

  private settle(
    lane: Lane<T>,
    list: RecordList<T>,
    outcome: 'removed' | 'merged' | 'dropped',
  ): void {
    this.lanes.outcomes.settle(list, outcome);
    this.lanes.noteRest(lane);
  }

  /** Counts a new item, and returns its lane. */
  private enter(route: Route): Lane<T> {
    const { ledger } = this;
    const lane = this.lanes.at(route);
    ledger.written++;
    ledger.held++;
    this.arrivals?.record(lane.slot);
    return lane;
  }

  private append(record: ItemRecord<T>, packing: Packing): void {
    this.pack(record, packing);
    const { route, isConditional } = record;
    record.journalId ??= this.journal?.append(
      routeHash(route),
      packing.payload!,
      groupOf(route),
      isConditional,
    );
  }

  private pack(record: ItemRecord<T>, { bytes, payload }: Packing): void {
    this.ledger.bytes += bytes - record.bytes;
    record.bytes = bytes;
    if (this.keepsPayloads) record.payload = payload;
  }
}

/**
 * The lanes that were written to, oldest write first, so that `dropOldest` finds the oldest
 * item of the whole buffer in constant time and two bytes an item, or four with groups.
 *
 * Nothing tells it when items leave. They leave a lane oldest first, so while a lane
 * has more entries than items, its first entry is stale.
 */
class ArrivalLog {
  private entries: Uint16Array | Uint32Array;
  private start = 0;
  private end = 0;
  private readonly counts: number[] = [];

  /** A group's lane may go, and another take its slot. */
  constructor(
    private readonly lanes: readonly ({ readonly droppable: number } | undefined)[],
    private readonly Entries: Uint16ArrayConstructor | Uint32ArrayConstructor,
  ) {
    this.entries = new Entries(64);
  }

  /** Call it before the item is added. */
  record(slot: number): void {
    if (this.end === this.entries.length) this.compact();
    this.entries[this.end++] = slot;
    while (this.counts.length <= slot) this.counts.push(0);
    this.counts[slot]!++;
  }

  /** The slot of the lane whose first droppable item is the oldest, which the caller must drop. */
  takeOldest(): number | undefined {
    while (this.start < this.end) {
      const slot = this.entries[this.start++]!;
      const isStale = this.isStale(slot);
      this.counts[slot]!--;
      if (!isStale) return slot;
    }
    return undefined;
  }

  private isStale(slot: number): boolean {
    return this.counts[slot]! > (this.lanes[slot]?.droppable ?? 0);
  }

  private compact(): void {
    let live = 0;
    for (let at = this.start; at < this.end; at++) {
      const slot = this.entries[at]!;
      if (this.isStale(slot)) this.counts[slot]!--;
      else this.entries[live++] = slot;
    }
    const entries = new this.Entries(Math.max(64, 2 * live));
    entries.set(this.entries.subarray(0, live));
    this.entries = entries;
    this.start = 0;
    this.end = live;
  }
}
