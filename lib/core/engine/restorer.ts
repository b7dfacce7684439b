import type { DeadLetters } from '../lanes/dead-letters.js';
import type { Keys } from '../lanes/key-table.js';
import type { LaneSet } from '../lanes/lane-set.js';
import { Store } from '../lanes/store.js';
import type { WaitingItems } from '../lanes/waiting-items.js';
import type { Ledger } from '../model/ledger.js';
import type { JournalRecord, JournalSession, ReplayGroup } from '../model/ports/journal.js';
import { type ItemRecord, QueueRecord } from '../model/record.js';
import { plural } from '../runtime/buffer-log.js';
import { describeError } from '../runtime/describe-error.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Packer } from '../write/packer.js';

/** Turns what a journal has read into records, and puts them into their lanes. */
export class Restorer<T> {
  constructor(
    private readonly runtime: Pick<Runtime, 'clock' | 'log'>,
    private readonly lanes: Pick<LaneSet<T>, 'at'>,
    private readonly ledger: Ledger,
    private readonly letters: Pick<DeadLetters<T>, 'restore' | 'save'>,
    private readonly items: Pick<WaitingItems<T>, 'remove'>,
    private readonly packer: Pick<Packer<T>, 'codec' | 'bytesOf'>,
    private readonly keys: Keys<T> | undefined,
    private readonly keepsPayloads: boolean,
  ) {}

  restoreParked(parked: Awaited<JournalSession['opened']>): void {
    this.ledger.atomically(() => {
      for (const stored of parked) {
        const { superseded, ...letter } = stored.parking;
        const record = this.decode(stored, (item) =>
          this.keys?.restoreParked(item, stored.route, superseded),
        );
        if (record === undefined) continue;
        this.letters.restore(record, { ...letter, item: record.toItem() });
        if ((record.isSuperseded === true) !== superseded) this.letters.save(record);
      }
    });
  }

  restorePage(page: readonly ReplayGroup[], stage: number): void {
    this.ledger.atomically(() => page.forEach((group) => this.restore(group, stage)));
  }

  private restore({ seal, records: all }: ReplayGroup, stage: number): void {
    const { keys, ledger } = this;
    const stores = new Map<object, Store<T>>();
    const records: ItemRecord<T>[] = [];
    for (const stored of all) {
      const record = this.decode(stored, (item) => keys?.restore(item, stored.route));
      if (record === undefined) continue;
      const lane = this.lanes.at(seal?.partition ?? record.route);
      let store = stores.get(lane);
      // No batch may hold a key twice, so a key that comes again begins another run.
      if (store === undefined || keys?.olderOf(record)?.store === store) {
        store = new Store();
        store.isTaken = true;
        store.since = this.runtime.clock.now();
        stores.set(lane, store);
        lane.addReplayed({ store, trigger: seal?.trigger ?? 'replay', stage, seal });
      }
      store.pushRecord(record);
      records.push(record);
      ledger.written++;
      ledger.inFlight++;
      ledger.changeHeld(1, record.bytes);
    }
    for (const stale of keys?.overruledBy(records) ?? []) this.items.remove(stale, 'merged');
  }

  /** A record that cannot be decoded stays in the journal, for a start with the right codec. */
  private decode(
    stored: JournalRecord,
    entryOf: (item: T) => ItemRecord<T> | undefined,
  ): ItemRecord<T> | undefined {
    try {
      const item = this.packer.codec!.decode(stored.payload) as T;
      const bytes = this.bytesOf(item, stored);
      const record = entryOf(item) ?? new QueueRecord(stored.route, item);
      record.bytes = bytes;
      record.journalId = stored.id;
      if (this.keepsPayloads) record.payload = stored.payload;
      return record;
    } catch (error) {
      const cause = describeError(error);
      this.runtime.log.error(
        'decode',
        (n) =>
          `left ${plural(n, 'record')} in the journal that the codec cannot decode (${cause}).`,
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
