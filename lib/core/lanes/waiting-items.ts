import type { Clock } from '../../flow/clock/clock.js';
import type { Trigger } from '../model/batch-context.js';
import type { Ledger } from '../model/ledger.js';
import type { JournalSession } from '../model/ports/journal.js';
import { type ItemRecord, type Packing, RecordList } from '../model/record.js';
import { ArrivalLog } from './arrival-log.js';
import type { LaneSet } from './lane-set.js';
import type { Lane } from './lane.js';
import type { Outcomes } from './outcomes.js';
import { Store } from './store.js';

/** Every change to what waits in the lanes, each noted in the ledger and the journal. */
export class WaitingItems<T> {
  private readonly arrivals: ArrivalLog | undefined;

  constructor(
    private readonly clock: Pick<Clock, 'now'>,
    private readonly lanes: Pick<LaneSet<T>, 'all' | 'at'>,
    readonly ledger: Ledger,
    private readonly outcomes: Pick<Outcomes<T>, 'settle'>,
    private readonly journal: Pick<JournalSession, 'append' | 'replace' | 'seal'> | undefined,
    private readonly keeps: { readonly payloads: boolean; readonly arrivals: boolean },
  ) {
    this.arrivals = keeps.arrivals ? new ArrivalLog(lanes.all) : undefined;
  }

  /** Adds an item that needs no record. */
  add(route: number, item: T): void {
    const lane = this.enter(route);
    if (lane.waiting.push(item)) lane.triggers.noteWrite();
  }

  addRecord(record: ItemRecord<T>, packing?: Packing): void {
    if (packing !== undefined) this.append(record, packing);
    const lane = this.enter(record.route);
    if (lane.waiting.pushRecord(record)) lane.triggers.noteWrite();
  }

  /** Adds records as one batch under a given id, behind all that waits in its lane. */
  addBatch(id: string, route: number, records: ItemRecord<T>[], packings: Packing[]): void {
    const lane = this.lanes.at(route);
    const store = new Store<T>(records.length);
    records.forEach((record, index) => {
      this.append(record, packings[index]!);
      store.pushRecord(record);
    });
    store.isTaken = true;
    store.since = this.clock.now();
    const seal = { id, partition: lane.index, trigger: 'redrive' } as const;
    this.journal?.seal(
      seal,
      records.map(({ journalId }) => journalId!),
    );
    lane.enqueue({ store, trigger: 'redrive', seal });
    this.ledger.written += records.length;
    this.ledger.inFlight += records.length;
    this.ledger.changeHeld(records.length, 0);
  }

  request(route: number, trigger: Trigger): void {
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
    this.lanes.at(record.route).remove(record);
    this.outcomes.settle(RecordList.of<T>([record]), outcome);
  }

  /** Takes out all that waits, and returns it. */
  clear(): T[] {
    return this.ledger.atomically(() =>
      this.lanes.all.flatMap((lane) => {
        if (lane.waiting.size === 0) return [];
        const list = lane.removeWaiting();
        this.outcomes.settle(list, 'removed');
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

  /** Drops the oldest item that is not at the processor. */
  dropOldest(): { partition: number; list: RecordList<T> } | undefined {
    const partition = this.arrivals?.takeOldest();
    if (partition === undefined) return undefined;
    const list = this.lanes.at(partition).removeOldest();
    this.outcomes.settle(list, 'dropped');
    return { partition, list };
  }

  /** Counts a new item, and returns its lane. */
  private enter(route: number): Lane<T> {
    const { ledger } = this;
    const lane = this.lanes.at(route);
    ledger.written++;
    ledger.held++;
    this.arrivals?.record(lane.index);
    return lane;
  }

  private append(record: ItemRecord<T>, packing: Packing): void {
    this.pack(record, packing);
    const { route, isConditional } = record;
    record.journalId ??= this.journal?.append(route, packing.payload!, undefined, isConditional);
  }

  private pack(record: ItemRecord<T>, { bytes, payload }: Packing): void {
    this.ledger.bytes += bytes - record.bytes;
    record.bytes = bytes;
    if (this.keeps.payloads) record.payload = payload;
  }
}
