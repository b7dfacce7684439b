// Turns what a journal has read into what the buffer holds.
//
//   bytes ──decode──▶ items ─┬─ pending ─▶ runs, each a loan to one lane
//     over many turns        └─ parked ──▶ letters, in the batches that they were parked in
//
// Decoding changes nothing. What follows it is done at once, so that the ledger always balances.
import { reportLeft } from '../deliver/failures.js';
import { LATE_FIX } from '../deliver/policy.js';
import type { Keys } from '../lanes/key-table.js';
import type { LaneSet } from '../lanes/lane-set.js';
import type { Lane } from '../lanes/lane.js';
import { ParkedBatch, type ParkedLetters } from '../lanes/letters.js';
import { Store } from '../lanes/store.js';
import type { WaitingItems } from '../lanes/waiting-items.js';
import { idOfGroup, warnOfSplit } from '../model/batch.js';
import { BufferInputError } from '../model/errors/errors.js';
import { decodeItem } from '../model/ports/codec.js';
import type {
  JournalRecord,
  JournalSession,
  ParkedRecord,
  Parking,
  ReplayGroup,
  Seal,
} from '../model/ports/journal.js';
import { LANE_LINE } from '../model/ports/lease.js';
import { type ItemRecord, QueueRecord } from '../model/record.js';
import { groupOf, GroupRoute, type Route } from '../model/route.js';
import { plural } from '../runtime/buffer-log.js';
import { describeError } from '../runtime/describe-error.js';
import type { Packer } from '../write/prepare.js';
import type { Grouping } from '../write/router.js';

/** How long it decodes before it lets the event loop turn. */
const SLICE_MS = 4;
const RECORDS_PER_LOOK = 32;

/** A journal's record with its item, of which the buffer knows nothing yet. */
interface Decoded<T, S extends JournalRecord = JournalRecord> {
  readonly stored: S;
  readonly item: T;
  readonly bytes: number;
  readonly route: Route;
}

type Letter<T> = Decoded<T, ParkedRecord>;

/** Records that go through one lane together. */
interface Part<T> {
  readonly lane: Lane<T>;
  readonly store: Store<T>;
  payloadBytes: number;
}

/** Where restored records go. */
interface Holders<T> {
  readonly lanes: LaneSet<T>;
  readonly items: WaitingItems<T>;
  readonly parked: ParkedLetters<T>;
  readonly keys: Keys<T> | undefined;
}

export class Restorer<T> {
  readonly letters = new LetterRestorer(this.holders, (letter) =>
    this.toRecord(letter, letter.stored.parking.superseded),
  );
  private readonly lanes = this.holders.lanes;
  private readonly cursor = this.lanes.cursor!;
  private readonly runtime = this.lanes.runtime;

  constructor(
    private readonly journal: JournalSession,
    private readonly holders: Holders<T>,
    private readonly packer: Packer<T>,
    private readonly grouping: Grouping | undefined,
  ) {}

  /** For each list, those of its records that can be decoded. */
  async decode<S extends JournalRecord>(
    lists: readonly (readonly S[])[],
  ): Promise<Decoded<T, S>[][]> {
    const { clock } = this.runtime;
    const all = lists.map((): Decoded<T, S>[] => []);
    let sliceEnd = clock.now() + SLICE_MS;
    let count = 0;
    for (const [at, list] of lists.entries()) {
      for (const stored of list) {
        this.decodeInto(all[at]!, stored);
        if (++count % RECORDS_PER_LOOK !== 0 || clock.now() < sliceEnd) continue;
        await new Promise<void>((resolve) => clock.defer(resolve));
        sliceEnd = clock.now() + SLICE_MS;
      }
    }
    return all;
  }

  /** Hands a group's records to their lanes. Call it inside `ledger.atomically`. */
  lend(group: ReplayGroup, decoded: readonly Decoded<T>[], isShared: boolean): void {
    const { seal: whole, records } = group;
    const parts = this.sort(group, decoded, isShared);
    const isSplit = whole !== undefined && parts.some(({ lane }) => lane !== parts[0]!.lane);
    if (isSplit) warnOfSplit(this.runtime.log);
    const hasFailed = whole?.wasReplayed === true;
    for (const { lane, store, payloadBytes } of parts) {
      const seal = isSplit ? partOf(whole, lane) : whole;
      // A record that was not decoded leaves its batch, or a sink would later skip it by the id.
      if (seal !== undefined && !(hasFailed && store.size === records.length)) {
        const members = store.peek().records();
        this.journal.seal(
          { ...seal, wasReplayed: true },
          members.map(({ journalId }) => journalId!),
        );
      }
      const amount = { records: store.size, bytes: payloadBytes };
      const loan = this.cursor.lend({ key: isShared ? undefined : lane.key, amount, hasFailed });
      lane.borrow({ store, trigger: seal?.trigger ?? 'replay', seal, loan });
    }
  }

  /** Batches that span lanes go by their former partition. */
  private sort(
    { seal, records: all }: ReplayGroup,
    decoded: readonly Decoded<T>[],
    isShared: boolean,
  ): Part<T>[] {
    const { lanes, items, keys } = this.holders;
    const { ledger } = lanes;
    const parts: Part<T>[] = [];
    const latest = new Map<Lane<T>, Part<T>>();
    const records: ItemRecord<T>[] = [];
    const sealedRoute =
      seal && !lanes.groups ? (isShared ? seal.partition : all[0]!.route) : undefined;
    for (const each of decoded) {
      const record = this.toRecord(each);
      if (record === undefined) continue;
      const lane = lanes.at(sealedRoute ?? record.route);
      let part = latest.get(lane);
      // No batch may hold a key twice, so a key that comes again begins another run.
      if (part === undefined || keys?.olderOf(record)?.store === part.store) {
        latest.set(lane, (part = { lane, store: new Store<T>(), payloadBytes: 0 }));
        part.store.isTaken = true;
        part.store.since = this.cursor.sinceOf(lane.key) ?? this.runtime.clock.now();
        parts.push(part);
      }
      part.store.pushRecord(record);
      part.payloadBytes += each.stored.payload.length;
      records.push(record);
      // What is spilled was counted as written already.
      if (lanes.settings.spills) ledger.spilled--;
      else ledger.written++;
      ledger.inFlight++;
      ledger.changeHeld(1, record.bytes);
    }
    for (const stale of keys?.overruledBy(records) ?? []) items.remove(stale, 'merged');
    return parts;
  }

  private decodeInto<S extends JournalRecord>(decoded: Decoded<T, S>[], stored: S): void {
    const { packer, grouping } = this;
    try {
      const item = decodeItem(packer.codec!, stored.payload) as T;
      this.cursor.scale.note(item, stored.payload.length);
      const bytes = this.bytesOf(item, stored);
      const route = grouping
        ? new GroupRoute(stored.group ?? grouping.groupOfItem(item))
        : stored.route;
      decoded.push({ stored, item, bytes, route });
    } catch (error) {
      this.reportUnusable(error);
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

  /** Undefined if the item is no entry of this Map or Counter. `isSuperseded` is for a letter. */
  private toRecord(
    { stored, item, bytes, route }: Decoded<T>,
    isSuperseded?: boolean,
  ): ItemRecord<T> | undefined {
    const { keys } = this.holders;
    const awaited = this.cursor.awaited.get(stored.id);
    if (awaited !== undefined && this.cursor.awaited.delete(stored.id)) return awaited;
    try {
      const entry =
        isSuperseded === undefined
          ? keys?.restore(item, { ...stored, route })
          : keys?.restoreParked(item, { ...stored, route }, isSuperseded);
      const record = entry ?? new QueueRecord(route, item);
      record.bytes = bytes;
      record.journalId = stored.id;
      if (this.lanes.settings.hasTransport) record.payload = stored.payload;
      return record;
    } catch (error) {
      return void this.reportUnusable(error);
    }
  }

  /** Such a record stays in the journal, for a start with the right codec. */
  private reportUnusable(error: unknown): void {
    const cause = describeError(error);
    const why = error instanceof BufferInputError ? 'groupBy refuses' : 'the codec cannot decode';
    this.runtime.log.error(
      'decode',
      (n) => `left ${plural(n, 'record')} in the journal that ${why} (${cause}).`,
    );
  }
}

/** The seal of one group's part of a batch that was sealed before there were groups. */
function partOf<T>(seal: Seal, lane: Lane<T>): Seal {
  const id = idOfGroup(seal.id, lane.key);
  return { ...seal, id, partOf: [...(seal.partOf ?? []), seal.id], partition: lane.index };
}

/** Parks a journal's letters again, page by page. */
class LetterRestorer<T> {
  private readonly batches = new Map<string, ParkedBatch<T>>();
  /** Those whose keys have moved to other lanes. */
  private readonly scattered = new Set<ParkedBatch<T>>();
  /** Held back, so that a journal of one page has its letters parked and in line in one step. */
  private lastPage: readonly Letter<T>[] = [];

  constructor(
    private readonly holders: Holders<T>,
    private readonly toRecord: (letter: Letter<T>) => ItemRecord<T> | undefined,
  ) {}

  add(page: readonly Letter<T>[]): void {
    this.holders.lanes.ledger.atomically(() => {
      for (const letter of this.lastPage) this.park(letter);
    });
    this.lastPage = page;
  }

  /** All have been added, so their batches are whole and may be tried again. */
  finish(): void {
    const { lanes } = this.holders;
    for (const letter of this.lastPage) this.park(letter);
    for (const batch of this.scattered) if (!batch.isOvertaken) this.overtake(batch);
    for (const batch of this.batches.values()) {
      if (lanes.turns.wants(batch)) lanes.at(batch.route).retryLater(batch);
    }
    lanes.turns.restored();
    this.lastPage = [];
    this.batches.clear();
    this.scattered.clear();
  }

  private park(letter: Letter<T>): void {
    const { lanes, parked } = this.holders;
    const { ledger } = lanes;
    const { type, partitions } = lanes.settings;
    const record = this.toRecord(letter);
    if (record === undefined) return;
    const { id, parking, route } = letter.stored;
    // If `partitions` has changed, a Map's entries follow their keys. Other batches stay whole.
    const partition = (type === 'map' ? route : parking.partition) % partitions;
    const group = groupOf(record.route);
    const lane = group === undefined ? partition : record.route;
    const name = JSON.stringify([parking.batch?.id ?? id, group ?? partition]);
    const batch = this.batches.get(name) ?? this.batchOf(parking, lane);
    this.batches.set(name, batch);
    if (group === undefined && route % partitions !== partition) this.scattered.add(batch);
    ledger.written++;
    ledger.deadLettered++;
    ledger.changeHeld(1, record.bytes);
    parked.restore(record, batch, parking);
  }

  /** The lanes of its keys do not wait for it. */
  private overtake(batch: ParkedBatch<T>): void {
    const { lanes, parked } = this.holders;
    const { retry, redrivesOvertaken } = lanes.settings;
    batch.isOvertaken = true;
    if (redrivesOvertaken || !retry.autoRedrive || !batch.facts.isAutomatic) return;
    parked.saveAll(batch);
    const why = `partitions has changed, and this Queue keeps order; ${LATE_FIX}`;
    reportLeft(lanes.runtime, batch.letters.size, why);
  }

  private batchOf(
    { batch: note, partition, reason, attempts }: Parking,
    lane: Route,
  ): ParkedBatch<T> {
    const {
      id,
      partOf,
      size = 1,
      parkedAt = 0,
      isAutomatic = false,
      line = LANE_LINE,
    } = note ?? {};
    const facts = { id, partOf, size, partition, reason, attempts, parkedAt, isAutomatic, line };
    const parkedSince = this.holders.lanes.runtime.clock.now() - (Date.now() - parkedAt);
    const batch = new ParkedBatch<T>(facts, lane, parkedSince);
    batch.isOvertaken = note?.isOvertaken === true;
    return batch;
  }
}
