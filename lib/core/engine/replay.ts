import type { Engine } from './engine.js';
import { plural } from '../runtime/buffer-log.js';
import { describeError } from '../runtime/describe-error.js';
import type { JournalRecord, JournalSession, ReplayGroup } from '../model/ports/journal.js';
import type { Slot } from '../lanes/slot.js';
import { Store } from '../lanes/store.js';

/** Small enough to decode without holding up the event loop. */
const PAGE_SIZE = 5000;

/**
 * Delivers what the journal had pending, ahead of any new write. It loads up to half the capacity
 * at a time, in pages. Each page is a stage that all partitions finish before the next begins,
 * which keeps every key in order even when `partitions` has changed.
 */
export class Replay<T> {
  private loadedStages = 0;
  private isExhausted = false;

  constructor(
    private readonly engine: Engine<T>,
    private readonly journal: JournalSession,
  ) {}

  /** Loads the parked letters and the first pages, so that new writes are compared with them. */
  async open(signal: AbortSignal): Promise<void> {
    const { contents, deadLetters, intake, partitions } = this.engine;
    const parked = await this.journal.opened;
    if (signal.aborted) return;
    for (const record of parked) {
      const { superseded, ...letter } = record.parking;
      const slot = this.decode(record, (item) =>
        contents.restoreParked(item, record.route, superseded),
      );
      if (slot === undefined) continue;
      deadLetters.restore(slot, { ...letter, item: slot.toItem() });
      if (contents.isSuperseded(slot) !== superseded) deadLetters.record(slot);
    }
    intake.review();
    await this.load(signal);
    if (this.isExhausted && this.loadedStages === 0) partitions.endReplay();
  }

  /** Resolves when the replay is over, or can go no further because the buffer is stopping. */
  async deliver(signal: AbortSignal): Promise<void> {
    const { partitions, backoff, runtime } = this.engine;
    let failures = 0;
    while (partitions.isReplaying && !partitions.hasHalted && !signal.aborted) {
      if (partitions.stage + 1 < this.loadedStages) {
        partitions.beginStage(partitions.stage + 1);
        await partitions.whenQuiet();
      } else if (this.isExhausted) {
        partitions.endReplay();
      } else {
        await this.load(signal).catch((error: unknown) => {
          runtime.log.error('read', () => `its journal cannot be read (${describeError(error)}).`);
          return backoff.wait(++failures, signal);
        });
      }
    }
  }

  private async load(signal: AbortSignal): Promise<void> {
    const { settings, intake } = this.engine;
    let records = Math.ceil(settings.capacity / 2);
    let bytes = settings.capacityBytes / 2;
    while (records > 0 && bytes > 0 && !this.isExhausted) {
      const page = await this.journal.read(Math.min(records, PAGE_SIZE), bytes);
      if (signal.aborted) return;
      this.isExhausted = page.length === 0;
      for (const group of page) {
        this.restore(group);
        records -= group.records.length;
        for (const { payload } of group.records) bytes -= payload.length;
      }
      if (!this.isExhausted) this.loadedStages++;
      intake.review();
    }
  }

  private restore({ seal, records }: ReplayGroup): void {
    const { contents, stock, ledger, runtime } = this.engine;
    const stores = new Map<object, Store<T>>();
    const slots: Slot<T>[] = [];
    for (const record of records) {
      let older: Slot<T> | undefined;
      const slot = this.decode(record, (item) => {
        const restored = contents.restore(item, record.route);
        older = restored.older;
        return restored.slot;
      });
      if (slot === undefined) continue;
      const partition = stock.partitionAt(seal?.partition ?? slot.route);
      let store = stores.get(partition);
      // No batch may hold a key twice, so a key that comes again begins another run.
      if (store === undefined || older?.store === store) {
        store = new Store();
        store.isTaken = true;
        store.since = runtime.clock.now();
        stores.set(partition, store);
        const trigger = seal?.trigger ?? 'replay';
        partition.addReplayed({ store, trigger, stage: this.loadedStages, seal });
      }
      store.pushSlot(slot);
      slots.push(slot);
      ledger.written++;
      ledger.held++;
      ledger.inFlight++;
      ledger.bytes += slot.bytes;
    }
    contents.reconcile(slots);
  }

  /** A record that cannot be decoded stays in the journal, for a start with the right codec. */
  private decode(record: JournalRecord, slotOf: (item: T) => Slot<T>): Slot<T> | undefined {
    const { packer, transport, runtime } = this.engine;
    try {
      const item = packer.codec!.decode(record.payload) as T;
      const bytes = this.bytesOf(item, record);
      const slot = slotOf(item);
      slot.bytes = bytes;
      slot.record = record.id;
      if (transport !== undefined) slot.payload = record.payload;
      return slot;
    } catch (error) {
      const cause = describeError(error);
      runtime.log.error(
        'decode',
        (n) =>
          `left ${plural(n, 'record')} in the journal that the codec cannot decode (${cause}).`,
      );
      return undefined;
    }
  }

  /** `sizeOf` may not cope with the decoded form, such as a class instance without its methods. */
  private bytesOf(item: T, record: JournalRecord): number {
    try {
      return this.engine.packer.bytesOf(item);
    } catch {
      return record.payload.length;
    }
  }
}
