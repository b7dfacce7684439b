import type { Run } from '../lanes/cutter.js';
import type { Keys } from '../lanes/key-table.js';
import type { LaneSet } from '../lanes/lane-set.js';
import type { Lane } from '../lanes/lane.js';
import { Store } from '../lanes/store.js';
import type { WaitingItems } from '../lanes/waiting-items.js';
import { idOfGroup, warnOfSplit } from '../model/batch.js';
import type { Ledger } from '../model/ledger.js';
import type { ParkedRecord, ReplayGroup, Seal } from '../model/ports/journal.js';
import { type ItemRecord, QueueRecord } from '../model/record.js';
import type { Runtime } from '../runtime/runtime.js';
import type { LetterRestorer } from './letter-restorer.js';
import type { Decoded, ReplayDecoder } from './replay-decoder.js';

/** Records from the journal that go through one lane together. */
export interface RestoredRun<T> {
  readonly lane: Lane<T>;
  readonly run: Run<T>;
  readonly amount: { records: number; bytes: number };
}

/** Turns what a journal has read into records, and sorts them into runs. */
export class Restorer<T> {
  constructor(
    private readonly runtime: Pick<Runtime, 'clock' | 'log'>,
    private readonly lanes: Pick<LaneSet<T>, 'at' | 'groups'>,
    private readonly ledger: Ledger,
    private readonly letters: Pick<LetterRestorer<T>, 'restore'>,
    private readonly items: Pick<WaitingItems<T>, 'remove'>,
    private readonly decoder: Pick<ReplayDecoder<T>, 'reportLeft'>,
    private readonly keys: Keys<T> | undefined,
    private readonly keepsPayloads: boolean,
  ) {}

  restoreParked(parked: readonly Decoded<T, ParkedRecord>[]): void {
    this.letters.restore(parked, (letter) =>
      this.toRecord(letter, letter.stored.parking.superseded),
    );
  }

  /** Call it inside `ledger.atomically`. Batches that span lanes go by their former partition. */
  restore(
    { seal, records: all }: ReplayGroup,
    decoded: readonly Decoded<T>[],
    spansLanes: boolean,
  ): RestoredRun<T>[] {
    const { keys, ledger } = this;
    const runs: RestoredRun<T>[] = [];
    const latest = new Map<Lane<T>, RestoredRun<T>>();
    const records: ItemRecord<T>[] = [];
    const sealedRoute =
      seal && !this.lanes.groups ? (spansLanes ? seal.partition : all[0]!.route) : undefined;
    for (const each of decoded) {
      const record = this.toRecord(each);
      if (record === undefined) continue;
      const lane = this.lanes.at(sealedRoute ?? record.route);
      let restored = latest.get(lane);
      // No batch may hold a key twice, so a key that comes again begins another run.
      if (restored === undefined || keys?.olderOf(record)?.store === restored.run.store) {
        const run = { store: new Store<T>(), trigger: seal?.trigger ?? 'replay', seal };
        run.store.isTaken = true;
        run.store.since = this.runtime.clock.now();
        latest.set(lane, (restored = { lane, run, amount: { records: 0, bytes: 0 } }));
        runs.push(restored);
      }
      restored.run.store.pushRecord(record);
      restored.amount.records++;
      restored.amount.bytes += each.stored.payload.length;
      records.push(record);
      ledger.written++;
      ledger.inFlight++;
      ledger.changeHeld(1, record.bytes);
    }
    for (const stale of keys?.overruledBy(records) ?? []) this.items.remove(stale, 'merged');
    return seal !== undefined && latest.size > 1 ? this.splitByGroup(seal, runs) : runs;
  }

  private splitByGroup(seal: Seal, runs: readonly RestoredRun<T>[]): RestoredRun<T>[] {
    warnOfSplit(this.runtime.log);
    return runs.map(({ lane, run, amount }) => {
      const partOf = [...(seal.partOf ?? []), seal.id];
      const part = { ...seal, id: idOfGroup(seal.id, lane.key), partOf, partition: lane.index };
      return { lane, run: { ...run, seal: part }, amount };
    });
  }

  /** Undefined if the item is no entry of this Map or Counter. `isSuperseded` is for a letter. */
  private toRecord(
    { stored, item, bytes, route }: Decoded<T>,
    isSuperseded?: boolean,
  ): ItemRecord<T> | undefined {
    const { keys } = this;
    try {
      const entry =
        isSuperseded === undefined
          ? keys?.restore(item, { ...stored, route })
          : keys?.restoreParked(item, { ...stored, route }, isSuperseded);
      const record = entry ?? new QueueRecord(route, item);
      record.bytes = bytes;
      record.journalId = stored.id;
      if (this.keepsPayloads) record.payload = stored.payload;
      return record;
    } catch (error) {
      return void this.decoder.reportLeft(error);
    }
  }
}
