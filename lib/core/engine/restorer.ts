import type { Run } from '../lanes/batch-cutter.js';
import type { Keys } from '../lanes/key-table.js';
import type { LaneSet } from '../lanes/lane-set.js';
import type { Lane } from '../lanes/lane.js';
import { Store } from '../lanes/store.js';
import type { WaitingItems } from '../lanes/waiting-items.js';
import { BufferInputError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';
import { decodeItem } from '../model/ports/codec.js';
import type { JournalRecord, JournalSession, ReplayGroup, Seal } from '../model/ports/journal.js';
import { type ItemRecord, QueueRecord } from '../model/record.js';
import { GroupRoute, type Route } from '../model/route.js';
import { plural } from '../runtime/buffer-log.js';
import { describeError } from '../runtime/describe-error.js';
import type { Runtime } from '../runtime/runtime.js';
import { type Grouping, idOfGroup, warnOfSplit } from '../write/grouping.js';
import type { Packer } from '../write/packer.js';
import type { LetterRestorer } from './letter-restorer.js';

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
    private readonly lanes: Pick<LaneSet<T>, 'at'>,
    private readonly ledger: Ledger,
    private readonly letters: Pick<LetterRestorer<T>, 'restore'>,
    private readonly items: Pick<WaitingItems<T>, 'remove'>,
    private readonly packer: Pick<Packer<T>, 'codec' | 'bytesOf'>,
    private readonly keys: Keys<T> | undefined,
    private readonly keepsPayloads: boolean,
    private readonly grouping?: Pick<Grouping, 'groupOfItem'>,
  ) {}

  restoreParked(parked: Awaited<JournalSession['opened']>): void {
    this.letters.restore(parked, (stored) =>
      this.decode(stored, (item, route) =>
        this.keys?.restoreParked(item, { ...stored, route }, stored.parking.superseded),
      ),
    );
  }

  /** Call it inside `ledger.atomically`. Batches that span lanes go by their former partition. */
  restore({ seal, records: all }: ReplayGroup, spansLanes: boolean): RestoredRun<T>[] {
    const { keys, ledger } = this;
    const runs: RestoredRun<T>[] = [];
    const latest = new Map<Lane<T>, RestoredRun<T>>();
    const records: ItemRecord<T>[] = [];
    const sealedRoute =
      seal && !this.grouping ? (spansLanes ? seal.partition : all[0]!.route) : undefined;
    for (const stored of all) {
      const record = this.decode(stored, (item, route) =>
        keys?.restore(item, { ...stored, route }),
      );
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
      restored.amount.bytes += stored.payload.length;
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
      const part = { ...seal, id: idOfGroup(seal.id, lane.key), partition: lane.index };
      return { lane, run: { ...run, seal: part }, amount };
    });
  }

  /** A record that cannot be decoded stays in the journal, for a start with the right codec. */
  private decode(
    stored: JournalRecord,
    entryOf: (item: T, route: Route) => ItemRecord<T> | undefined,
  ): ItemRecord<T> | undefined {
    try {
      const item = decodeItem(this.packer.codec!, stored.payload) as T;
      const bytes = this.bytesOf(item, stored);
      const { grouping } = this;
      const route = grouping
        ? new GroupRoute(stored.group ?? grouping.groupOfItem(item))
        : stored.route;
      const record = entryOf(item, route) ?? new QueueRecord(route, item);
      record.bytes = bytes;
      record.journalId = stored.id;
      if (this.keepsPayloads) record.payload = stored.payload;
      return record;
    } catch (error) {
      const cause = describeError(error);
      const isUngrouped = error instanceof BufferInputError;
      this.runtime.log.error(
        'decode',
        (n) =>
          `left ${plural(n, 'record')} in the journal that ${isUngrouped ? 'groupBy refuses' : 'the codec cannot decode'} (${cause}).`,
      );
      return undefined;
    }
  }

  /** `sizeOf` may not cope with the decoded form, such as a class instance without its methods. */
  private bytesOf(item: T, stored: JournalRecord): number {
    try {
      return this.packer.bytesOf(item);
    } catch {
      return stored.payload.length;
    }
  }
}
