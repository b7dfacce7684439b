import type { Tuner } from '../deliver/tuner.js';
import type { Trigger } from '../model/batch-context.js';
import { Batch } from '../model/batch.js';
import type { Ledger } from '../model/ledger.js';
import type { JournalSession, Seal } from '../model/ports/journal.js';
import type { Backoff } from '../model/ports/lease.js';
import { type ItemRecord, RecordList } from '../model/record.js';
import type { Settings } from '../options/settings.js';
import { describeError } from '../runtime/describe-error.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Loan } from './cursor.js';
import { weigh } from '../runtime/weigh.js';
import type { Outcomes } from './outcomes.js';
import type { Store } from './store.js';

/** A run of this many batches, at the default size, is worth a warning. */
const MANY_BATCHES = 100;
/** How many items are weighed to keep a tuned batch within its bytes. */
const SAMPLES = 4;

/** A store that has been taken for delivery. */
export interface Run<T> {
  readonly store: Store<T>;
  readonly trigger: Trigger;
  /** For items from the journal: given back when all have had their outcome. */
  readonly loan?: Loan;
  /** For a replayed or redriven batch: the id that it must keep. The store is then one batch. */
  readonly seal?: Seal;
}

/** Cuts runs into batches. A total of zero goes into none, and counts as merged. */
export class Cutter<T> {
  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    readonly outcomes: Outcomes<T>,
    private readonly isVoid?: (record: ItemRecord<T>) => boolean,
    readonly seals?: Seals<T>,
  ) {}

  next({ store, trigger, seal }: Run<T>, partition: number, tuner?: Tuner): Batch<T> | undefined {
    if (seal !== undefined) {
      const replayed = new Batch(seal.id, partition, trigger, store.take(Infinity));
      replayed.sealedIn = seal.partition;
      replayed.partOf = seal.partOf;
      replayed.mayBeStored = true;
      return replayed;
    }
    if (this.settings.hasDefaultBatchSize && store.shifted === 0) this.adviseOn(store.size);
    const size = tuner ? this.tunedSize(store, tuner) : this.settings.batchSize;
    const list = this.withoutVoid(store.take(size, this.settings.batchBytes));
    if (list === undefined) return undefined;
    const batch =
      this.seals?.form(partition, trigger, list, store) ??
      new Batch(this.runtime.nextId(), partition, trigger, list);
    tuner?.noteCut(batch);
    return batch;
  }

  /** All that is left of a run that is given up. */
  rest({ store, trigger }: Run<T>, partition: number): Batch<T> | undefined {
    const list = store.size > 0 ? this.withoutVoid(store.take(Infinity)) : undefined;
    return list && new Batch('', partition, trigger, list);
  }

  /** A transport takes batches of any size, and its consumers cut them to suit the sink. */
  private tunedSize(store: Store<T>, tuner: Tuner): number {
    const samples = store.size === 1 ? 0 : Math.min(SAMPLES, store.size);
    const first = Math.min(store.size, this.settings.batchSize);
    let bytes = 0;
    for (let n = 0; n < samples; n++) {
      const [item] = store.sample(Math.floor(((n + 0.5) * first) / samples)).items();
      bytes += weigh(item, new Set(), true) / samples;
    }
    const ceiling = tuner.ceilingFor(bytes);
    return this.settings.hasTransport ? ceiling : tuner.offer(store.size, ceiling);
  }

  private adviseOn(items: number): void {
    const { batchSize } = this.settings;
    const batches = Math.ceil(items / batchSize);
    if (batches < MANY_BATCHES) return;
    const fact = `${items} items go out in ${batches} calls, since the default batch size is ${batchSize}`;
    this.runtime.log.warnOnce(
      'batch size',
      () => `${fact}. Set flushOn.size or processingBatchSize, or let auto: true find the size.`,
    );
  }

  private withoutVoid(list: RecordList<T>): RecordList<T> | undefined {
    const { isVoid } = this;
    const records = list.members as readonly ItemRecord<T>[];
    if (isVoid === undefined || !records.some(isVoid)) return list;
    this.outcomes.settleTaken(RecordList.of<T>(records.filter(isVoid)), 'merged');
    const rest = records.filter((record) => !isVoid(record));
    return rest.length > 0 ? RecordList.of<T>(rest) : undefined;
  }
}

/** How far a run is sealed ahead of its current batch. */
const AHEAD_ITEMS = 10_000;
const AHEAD_BATCHES = 100;

interface Planned {
  readonly id: string;
  readonly journalIds: readonly number[];
}

/**
 * Puts each batch's id and members on disk before it leaves, so that a crash brings it back whole.
 *
 * A sync for each batch would set the pace of a fast sink, so the batches that a run is expected to
 * yield are sealed under the same sync. One that turns out otherwise is simply sealed again.
 */
export class Seals<T> {
  private readonly plans = new WeakMap<Store<T>, Planned[]>();

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    private readonly ledger: Ledger,
    private readonly journal: JournalSession,
    private readonly isVoid?: (record: ItemRecord<T>) => boolean,
  ) {}

  /** The sealed batch of records that have just left the front of `store`. */
  form(partition: number, trigger: Trigger, list: RecordList<T>, store: Store<T>): Batch<T> {
    const planned = this.plans.get(store)?.shift();
    const records = list.records();
    if (
      planned?.journalIds.length === records.length &&
      records.every(({ journalId }, i) => journalId === planned.journalIds[i])
    ) {
      const batch = new Batch(planned.id, partition, trigger, list);
      batch.isSynced = true;
      return batch;
    }
    const batch = new Batch(this.runtime.nextId(), partition, trigger, list);
    this.write([batch]);
    this.plans.set(store, this.sealAhead(partition, trigger, store));
    return batch;
  }

  write(batches: readonly Batch<T>[]): void {
    for (const { id, partOf, sealedIn: partition, trigger, list } of batches) {
      this.journal.seal(
        { id, ...(partOf && { partOf }), partition, trigger },
        journalIdsOf(list.records()),
      );
    }
  }

  /** While the disk fails, the batch waits and spends no attempts. */
  async sync(batch: Batch<T>, waits: Backoff): Promise<void> {
    for (let failures = 1; !batch.isSynced; failures++) {
      try {
        await this.journal.sync();
        batch.isSynced = true;
      } catch (error) {
        const cause = describeError(error);
        this.runtime.log.error('seal', () => `delivery waits for the journal (${cause}).`);
        if (!(await waits.backoff(failures))) return;
      }
    }
  }

  private sealAhead(partition: number, trigger: Trigger, store: Store<T>): Planned[] {
    const { batchSize: size, batchBytes, hasTransport, isAuto } = this.settings;
    // What a failing sink leaves should be cut anew by the next start, whose options may differ.
    const isFlowing = this.ledger.batches > 0 && this.ledger.retrying.size === 0;
    // A transport forgets a batch's id at the next send, by when its removal must be on disk.
    if (!isFlowing || hasTransport || batchBytes < Infinity || isAuto) return [];

    const batches = Math.min(AHEAD_BATCHES, Math.floor(AHEAD_ITEMS / size));
    // With a journal, each member is a record.
    const records = store.peek(batches * size).members as readonly ItemRecord<T>[];
    const { isVoid } = this;
    const plan: Planned[] = [];
    for (let start = 0; start < records.length; start += size) {
      const next = records.slice(start, start + size);
      const members = isVoid ? next.filter((record) => !isVoid(record)) : next;
      if (members.length === 0) continue;
      const planned = { id: this.runtime.nextId(), journalIds: journalIdsOf(members) };
      this.journal.seal({ id: planned.id, partition, trigger }, planned.journalIds);
      plan.push(planned);
    }
    return plan;
  }
}

function journalIdsOf<T>(records: readonly ItemRecord<T>[]): number[] {
  return records.map((record) => record.journalId!);
}
