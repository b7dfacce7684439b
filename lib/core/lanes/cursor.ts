// Where each lane stands in the journal. A lane's order of items is:
//
//   what it has borrowed ◀─ what is unread ◀─ its waiting store
//        in memory            on disk          held until the rest is read
//
// A lane pulls by giving a loan back. `plan` then says what there is room for, and the replay reads
// that for all lanes at once, since their records lie side by side.
//
// With `spill`, the front of a waiting store may join the end of what is unread.
//
// The journal sorts its records into lanes once, at open. Those that fit no one lane, since
// `partitions` or `groupBy` has changed, are under the key `undefined`, and every lane waits for them.
import type { Timer } from '../../flow/clock/clock.js';
import { contentHash } from '../model/content-hash.js';
import type { Ledger } from '../model/ledger.js';
import { type Allowance, type Amount, type LaneKey, NONE, plus } from '../model/ports/journal.js';
import type { ItemRecord } from '../model/record.js';
import type { Settings } from '../options/settings.js';
import { HeapGauge } from '../runtime/heap.js';
import type { Runtime } from '../runtime/runtime.js';
import { HeapScale } from '../runtime/weigh.js';
import { hashOf } from './key-index.js';

/** Small enough to take in without holding up the event loop. */
const PAGE_RECORDS = 5000;
const ONE_RECORD: Amount = { records: 1, bytes: Infinity };
/** However large the capacity: more would cost memory at the start, and deliver no faster. */
const MAX_LENT = 50_000;
/** With `spill`, one lane gets at most one of this many parts, if there can be as many lanes. */
const SPILL_PARTS = 4;
/** A spilled item's age is known to within this part of its backlog's. */
const AGE_STEPS = 32;
/** The share of the heap that all loans may take, when it has room and when it is filling up. */
const HEAP_SHARE = { roomy: 1 / 8, high: 1 / 64 };
/** The share that letters may take before the lanes that make them get no more. */
const LETTERS_SHARE = { replaying: 0.6, spilling: 1 / 8 };

/** Records that a lane has from the journal, until all have had their outcome. */
export interface Loan {
  /** Whose share it counts against. */
  readonly key: LaneKey;
  readonly amount: Amount;
  /** Whether an earlier start had already replayed it in vain. */
  readonly hasFailed: boolean;
}

/** What one read may bring. */
export interface PagePlan {
  readonly most: Amount;
  readonly allowance: Allowance;
}

export class Cursor<T> {
  /** Until all has been delivered, and again once there is more to read. */
  isRunning = true;
  /** Whether it is known which lanes have something unread. */
  isCounted = false;
  /** Whether a key has records in several lanes, so that all go page by page, in one order. */
  isInOneOrder = false;
  /** What records take in the heap, judging by those seen so far. */
  readonly scale = new HeapScale();
  /** Spilled records whose writers wait for their outcome, by journal id. They stay in memory. */
  readonly awaited = new Map<number, ItemRecord<T>>();
  private unread = new Map<LaneKey, Amount>();
  private readonly ages = new Map<LaneKey, Ages>();
  private readonly lent = new Map<LaneKey, Amount>();
  /** What is left of each lane's share. */
  private readonly credits = new Map<LaneKey, Amount>();
  /** While letters fill the memory: the lanes that make more, and those that may show they do not. */
  private readonly shut = new Set<LaneKey>();
  private readonly onTrial = new Set<LaneKey>();
  private trialTimer: Timer | undefined = undefined;
  private readonly heap = new HeapGauge();
  private onPull: (() => void) | undefined = undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    private readonly ledger: Ledger,
  ) {
    runtime.drain.onBegin(() => this.beginTrials());
  }

  /** The lanes that have anything unread. */
  get keys(): Iterable<LaneKey> {
    return this.unread.keys();
  }

  get hasUnread(): boolean {
    return this.unread.size > 0;
  }

  get hasLoans(): boolean {
    return this.lent.size > 0;
  }

  /** Whether every lane waits for records that belong to no one lane. */
  get isShared(): boolean {
    return this.isInOneOrder || this.unread.has(undefined) || this.lent.has(undefined);
  }

  /**
   * Whether a lane gets more from half its share on. It then reads while it delivers, and an item
   * that fails has others behind it to be compared with.
   */
  get topsUp(): boolean {
    return this.settings.spills || this.settings.isAuto;
  }

  get holdsAll(): boolean {
    return !this.isCounted || this.isShared;
  }

  /** How many items `capacity` and `capacityBytes` allow, at the size of those that are held. */
  get itemCapacity(): number {
    const { held, bytes } = this.ledger;
    const { capacity, capacityBytes } = this.settings;
    return bytes > 0 ? Math.min(capacity, Math.floor((held * capacityBytes) / bytes)) : capacity;
  }

  /** Whether a lane's new writes have to wait. */
  holds(key: LaneKey): boolean {
    return this.holdsAll || this.unread.has(key);
  }

  unreadOf(key: LaneKey): Amount {
    return this.unread.get(key) ?? NONE;
  }

  /** When the lane's next unread item may have come. Undefined if it has spilled none. */
  sinceOf(key: LaneKey): number | undefined {
    return this.ages.get(key)?.sinceOfLast(this.unreadOf(key).records);
  }

  /** Takes the journal's word for what is unread. */
  count(unread: ReadonlyMap<LaneKey, Amount>): void {
    this.isCounted = true;
    this.unread = new Map(unread);
    for (const key of this.ages.keys()) if (!unread.has(key)) this.ages.delete(key);
    const all = total(unread);
    if (this.settings.spills) this.ledger.recountSpilled(all.records);
    this.ledger.changeUnread(all);
  }

  /** A lane has spilled this much, of which the oldest may have come at `since`. */
  add(key: LaneKey, amount: Amount, since: number, awaited: readonly ItemRecord<T>[]): void {
    const { ledger } = this;
    const ages = this.ages.get(key) ?? new Ages();
    this.ages.set(key, ages.add(amount.records, since));
    const isFirst = !this.unread.has(key);
    this.unread.set(key, plus(this.unread.get(key), amount));
    for (const record of awaited) this.awaited.set(record.journalId!, record);
    ledger.unread = plus(ledger.unread, amount);
    ledger.spilled += amount.records;
    this.isRunning = true;
    if (isFirst) this.pull();
  }

  /** An awaited record has been taken back from the disk. */
  remove(key: LaneKey, record: ItemRecord<T>, amount: Amount): void {
    const { ledger } = this;
    const left = plus(this.unread.get(key), amount, -1);
    if (left.records > 0) this.unread.set(key, left);
    else if (this.unread.delete(key)) this.pull();
    this.awaited.delete(record.journalId!);
    ledger.spilled--;
    ledger.removed++;
    ledger.changeUnread(plus(ledger.unread, amount, -1));
  }

  /** Tells the writers of the spilled items that will not come back. */
  abandon(reason: Error): void {
    this.trialTimer = void this.trialTimer?.cancel();
    for (const record of this.awaited.values()) record.tellWaiters(reason);
    this.awaited.clear();
  }

  lend(loan: Loan): Loan {
    const { key, amount } = loan;
    this.lent.set(key, plus(this.lent.get(key), amount));
    if (this.credits.has(key)) this.credits.set(key, plus(this.credits.get(key), amount, -1));
    if (loan.hasFailed) this.ledger.failedReplays++;
    return loan;
  }

  /** A lane has delivered a loan. With its last, it asks for a new share. */
  giveBack({ key, amount, hasFailed }: Loan): void {
    const left = plus(this.lent.get(key), amount, -1);
    if (left.records > 0) this.lent.set(key, left);
    else this.lent.delete(key);
    this.onTrial.delete(key);
    if (left.records === 0 || this.topsUp) this.pull();
    if (!hasFailed) return;
    this.ledger.failedReplays--;
    this.ledger.changeUnread(this.ledger.unread);
  }

  /** Has the replay look again. */
  pull(): void {
    const { onPull } = this;
    this.onPull = undefined;
    onPull?.();
  }

  /** Resolves at the next pull. Only the last to ask is told. */
  nextPull(): Promise<void> {
    return new Promise((resolve) => (this.onPull = resolve));
  }

  /**
   * A lane has parked a batch. A sink that is down would turn all that is on disk into letters,
   * which memory cannot hold. So that lane then gets one item now and then, until one is taken.
   */
  noteLetters(key: LaneKey): void {
    const { runtime, settings } = this;
    if (!(settings.spills || this.hasUnread) || !this.hasTooManyLetters) return;
    this.shut.add(this.isShared ? undefined : key);
    if (this.trialTimer !== undefined) return;
    const line = 'its dead letters fill its memory, so lanes that make more leave items on disk.';
    runtime.log.warn('crowded', () => line);
    this.trialTimer = runtime.clock.setTimer(() => this.beginTrials(), settings.retry.maxDelayMs);
    this.trialTimer.unref();
  }

  isShut(key: LaneKey): boolean {
    return this.shut.has(this.isShared ? undefined : key);
  }

  /** The buffer's room has changed. */
  update(): void {
    if (this.shut.size + this.onTrial.size === 0 || this.hasTooManyLetters) return;
    this.beginTrials();
    this.onTrial.clear();
  }

  /** Undefined if no lane has room for any more yet. `takenBy` counts a lane's items in flight. */
  plan(takenBy: (key: LaneKey) => number): PagePlan | undefined {
    const { unread } = this;
    if (unread.size === 0 || !this.isShared) return this.planFor(unread, takenBy);
    const spanning = unread.get(undefined);
    if (spanning !== undefined) return this.planFor(new Map([[undefined, spanning]]));
    if (this.lent.has(undefined)) return undefined;
    const plan = this.planFor(new Map([[undefined, total(unread)]]));
    return plan && { most: plan.most, allowance: () => plan.most };
  }

  /** All has been delivered. */
  end(): void {
    this.isRunning = this.isInOneOrder = false;
    this.credits.clear();
  }

  private beginTrials(): void {
    this.trialTimer = void this.trialTimer?.cancel();
    for (const key of this.shut) this.onTrial.add(key);
    this.shut.clear();
    this.pull();
  }

  private get hasTooManyLetters(): boolean {
    const { parked, parkedBytes } = this.ledger;
    const { spills, capacity, capacityBytes } = this.settings;
    if (parked === 0) return false;
    if (spills && (2 * parked >= capacity || 2 * parkedBytes >= capacityBytes)) return true;
    const share = spills ? LETTERS_SHARE.spilling : LETTERS_SHARE.replaying;
    return parked * this.scale.recordWeight > share * this.heap.size;
  }

  /** Divides the room among the lanes, so that one which fails holds only its own share. */
  private planFor(
    unread: ReadonlyMap<LaneKey, Amount>,
    takenBy?: (key: LaneKey) => number,
  ): PagePlan | undefined {
    if (unread.size === 0) return undefined;
    const { lent, settings } = this;
    const budget = this.budget();
    const keys = [...new Set([...unread.keys(), ...lent.keys()])];
    const needs = keys.map((key) => plus(unread.get(key), lent.get(key)));
    const share = {
      records: level(needs, budget, 'records'),
      bytes: level(needs, budget, 'bytes'),
    };
    const topsUp = this.topsUp && takenBy !== undefined;
    const part = settings.spills ? least(share, this.fairPart(budget)) : share;
    const allowed = new Map<LaneKey, Amount>();
    for (const key of unread.keys()) {
      let credit = topsUp ? this.topUp(key, part, takenBy(key)) : this.credit(key, part);
      if (this.onTrial.has(key)) credit = lent.has(key) ? NONE : least(credit, ONE_RECORD);
      if (isSome(credit) && !this.shut.has(key)) allowed.set(key, credit);
    }
    // Such a page makes at least one whole batch.
    const records = topsUp ? Math.max(PAGE_RECORDS, settings.batchSize) : PAGE_RECORDS;
    const most = least({ records, bytes: Infinity }, topsUp ? budget : this.free(budget, share));
    if (!isSome(most) || allowed.size === 0) return undefined;
    return { most, allowance: (key) => allowed.get(key) ?? NONE };
  }

  /** A lane gets a new share when it has delivered the last. */
  private credit(key: LaneKey, share: Amount): Amount {
    if (!this.lent.has(key)) this.credits.set(key, share);
    return this.credits.get(key) ?? NONE;
  }

  private topUp(key: LaneKey, share: Amount, taken: number): Amount {
    // A loan is given back whole, though most of it may have been delivered.
    const { records, bytes } = this.lent.get(key) ?? NONE;
    const held = { records: taken, bytes: taken < records ? (bytes * taken) / records : bytes };
    const hasRoom = 2 * held.records <= share.records && 2 * held.bytes <= share.bytes;
    return hasRoom ? plus(share, held, -1) : NONE;
  }

  private free(budget: Amount, share: Amount): Amount {
    let free = budget;
    let unheld: Amount = { records: this.settings.capacity, bytes: this.settings.capacityBytes };
    for (const held of this.lent.values()) {
      // A sealed batch is lent whole. What it has beyond its lane's share is not taken from others.
      free = plus(free, least(held, share), -1);
      unheld = plus(unheld, held, -1);
    }
    return least(free, unheld);
  }

  /** Any lane may spill later, so the first must not take all that there is. */
  private fairPart({ records, bytes }: Amount): Amount {
    const { hasGroups, partitions } = this.settings;
    const parts = Math.min(SPILL_PARTS, hasGroups ? Infinity : partitions);
    return { records: Math.ceil(records / parts), bytes: Math.ceil(bytes / parts) };
  }

  /** Half of the capacity, within a share of the heap. */
  private budget(): Amount {
    const { capacity, capacityBytes, spills } = this.settings;
    const { limit, isHigh } = this.heap.read();
    const heapBytes = limit * (isHigh ? HEAP_SHARE.high : HEAP_SHARE.roomy);
    return {
      records: Math.min(MAX_LENT, Math.ceil((spills ? this.itemCapacity : capacity) / 2) || 1),
      bytes: Math.min(capacityBytes / 2, Math.ceil(heapBytes / this.scale.perByte)),
    };
  }
}

/** When a lane's spilled items came. The longer the backlog, the more of them share one time. */
class Ages {
  private count = 0;
  /** Each holds for the items from `start` on. */
  private readonly steps: { readonly start: number; readonly since: number }[] = [];

  add(records: number, since: number): this {
    const { steps } = this;
    const last = steps.at(-1);
    if (last === undefined || since - last.since > (since - steps[0]!.since) / AGE_STEPS) {
      steps.push({ start: this.count, since });
    }
    this.count += records;
    return this;
  }

  /** That of the oldest among the last so many. It forgets those before. */
  sinceOfLast(records: number): number {
    const { steps } = this;
    const place = this.count - records;
    while (steps.length > 1 && steps[1]!.start <= place) steps.shift();
    return steps[0]!.since;
  }
}

export function total(lanes: ReadonlyMap<LaneKey, Amount>): Amount {
  return [...lanes.values()].reduce((sum, amount) => plus(sum, amount), NONE);
}

const isSome = ({ records, bytes }: Amount): boolean => records > 0 && bytes > 0;

function least(a: Amount, b: Amount): Amount {
  return { records: Math.min(a.records, b.records), bytes: Math.min(a.bytes, b.bytes) };
}

/** The largest equal share, once those that need less have left theirs to the others. */
function level(needs: readonly Amount[], budget: Amount, unit: keyof Amount): number {
  const sorted = Float64Array.from(needs, (need) => need[unit]).sort();
  let left = budget[unit];
  for (const [at, need] of sorted.entries()) {
    const share = Math.floor(left / (sorted.length - at));
    if (need > share) return Math.max(1, share);
    left -= need;
  }
  return Math.max(1, budget[unit]);
}

const FREE = 0;
const LOADED = -1;

/**
 * The route of each key that a journal has yet to hand over, so that a new write of the key lines
 * up behind it. There may be millions, so a key is known by two hashes and takes about 12 bytes.
 */
export class UnreadKeys {
  /** For each key that has several records: how many beyond the first. */
  readonly repeats = new Map<unknown, number>();
  private readonly marks: Uint32Array;
  private readonly routes: Int32Array;

  constructor(records: number) {
    const slots = Math.ceil(records * 1.4) + 1;
    this.marks = new Uint32Array(slots);
    this.routes = new Int32Array(slots);
  }

  routeOf(id: unknown): number | undefined {
    const slot = this.slotOf(id, markOf(id));
    return this.marks[slot] === FREE || this.routes[slot] === LOADED
      ? undefined
      : this.routes[slot];
  }

  /** Notes one more record of a key, and returns the route of the key's first. */
  add(id: unknown, route: number): number {
    const mark = markOf(id);
    const slot = this.slotOf(id, mark);
    if (this.marks[slot] === FREE) {
      this.marks[slot] = mark;
      this.routes[slot] = route;
    } else {
      this.repeats.set(id, (this.repeats.get(id) ?? 0) + 1);
    }
    return this.routes[slot]!;
  }

  /** One of the key's records is no longer unread. */
  remove(id: unknown): void {
    const repeats = this.repeats.get(id) ?? 0;
    if (repeats > 0) this.repeats.set(id, repeats - 1);
    else this.routes[this.slotOf(id, markOf(id))] = LOADED;
  }

  private slotOf(id: unknown, mark: number): number {
    const { marks } = this;
    let slot = hashOf(id) % marks.length;
    while (marks[slot] !== FREE && marks[slot] !== mark) slot = (slot + 1) % marks.length;
    return slot;
  }
}

function markOf(id: unknown): number {
  return contentHash(id) + 1;
}
