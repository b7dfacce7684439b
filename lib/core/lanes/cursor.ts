// Where each lane stands in the journal. A lane's order of items is:
//
//   what it has borrowed ◀─ what is unread ◀─ its waiting store
//        in memory            on disk          held until the rest is read
//
// A lane pulls by giving a loan back. `plan` then says what there is room for, and the replay reads
// that for all lanes at once, since their records lie side by side.
//
// The journal sorts its records into lanes once, at open. Those that fit no one lane, since
// `partitions` or `groupBy` has changed, are under the key `undefined`, and every lane waits for them.
import { contentHash } from '../model/content-hash.js';
import type { Ledger } from '../model/ledger.js';
import { type Allowance, type Amount, type LaneKey, NONE, plus } from '../model/ports/journal.js';
import type { Settings } from '../options/settings.js';
import { HeapGauge } from '../runtime/heap.js';
import { HeapScale } from '../runtime/weigh.js';
import { hashOf } from './key-index.js';

/** Small enough to take in without holding up the event loop. */
const PAGE_RECORDS = 5000;
/** However large the capacity: more would cost memory at the start, and deliver no faster. */
const MAX_LENT = 50_000;
/** The share of the heap that all loans may take, when it has room and when it is filling up. */
const HEAP_SHARE = { roomy: 1 / 8, high: 1 / 64 };
/** The share that letters may take before the lanes that make them get no more. */
const LETTERS_SHARE = 0.6;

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

export class Cursor {
  /** Until all has been delivered, and again once there is more to read. */
  isRunning = true;
  /** Whether it is known which lanes have something unread. */
  isCounted = false;
  /** Whether a key has records in several lanes, so that all go page by page, in one order. */
  isInOneOrder = false;
  /** What records take in the heap, judging by those read so far. */
  readonly scale = new HeapScale();
  private unread = new Map<LaneKey, Amount>();
  private readonly lent = new Map<LaneKey, Amount>();
  /** What is left of each lane's share. */
  private readonly credits = new Map<LaneKey, Amount>();
  /** The lanes that have made letters since those last left room. */
  private readonly parking = new Set<LaneKey>();
  private isCrowded = false;
  private readonly heap = new HeapGauge();
  private onPull: (() => void) | undefined = undefined;

  constructor(
    private readonly settings: Settings,
    private readonly ledger: Ledger,
  ) {}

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

  /** Whether a lane's new writes have to wait. */
  holds(key: LaneKey): boolean {
    return !this.isCounted || this.isShared || this.unread.has(key);
  }

  unreadOf(key: LaneKey): Amount {
    return this.unread.get(key) ?? NONE;
  }

  /** Takes the journal's word for what is unread. */
  count(unread: ReadonlyMap<LaneKey, Amount>): void {
    this.isCounted = true;
    this.unread = new Map(unread);
    this.ledger.changeUnread(total(unread));
  }

  lend(loan: Loan): Loan {
    const { key, amount } = loan;
    this.lent.set(key, plus(this.lent.get(key), amount));
    this.credits.set(key, plus(this.credits.get(key), amount, -1));
    if (loan.hasFailed) this.ledger.failedReplays++;
    return loan;
  }

  /** A lane has delivered a loan. With its last, it asks for a new share. */
  giveBack({ key, amount, hasFailed }: Loan): void {
    const left = plus(this.lent.get(key), amount, -1);
    if (left.records > 0) this.lent.set(key, left);
    else this.lent.delete(key);
    if (left.records === 0) this.pull();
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

  noteLetters(key: LaneKey): void {
    if (this.unread.has(key)) this.parking.add(key);
  }

  /** The buffer's room has changed. */
  update(): void {
    if (this.isCrowded && !this.hasTooManyLetters) this.pull();
  }

  /** Undefined if no lane has room for any more yet. */
  plan(): PagePlan | undefined {
    const { unread } = this;
    if (unread.size === 0 || !this.isShared) return this.planFor(unread);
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
    this.parking.clear();
  }

  /** A sink that is down would turn all that is on disk into letters, which the heap cannot hold. */
  private get hasTooManyLetters(): boolean {
    const { parked } = this.ledger;
    return parked > 0 && parked * this.scale.recordWeight > LETTERS_SHARE * this.heap.size;
  }

  /** Divides the room among the lanes, so that one which fails holds only its own share. */
  private planFor(unread: ReadonlyMap<LaneKey, Amount>): PagePlan | undefined {
    if (unread.size === 0) return undefined;
    const { lent, credits, parking, settings } = this;
    const budget = this.budget();
    const keys = [...new Set([...unread.keys(), ...lent.keys()])];
    const needs = keys.map((key) => plus(unread.get(key), lent.get(key)));
    const share = {
      records: level(needs, budget, 'records'),
      bytes: level(needs, budget, 'bytes'),
    };
    let free = budget;
    let unheld: Amount = { records: settings.capacity, bytes: settings.capacityBytes };
    for (const held of lent.values()) {
      // A sealed batch is lent whole. What it has beyond its lane's share is not taken from others.
      free = plus(free, least(held, share), -1);
      unheld = plus(unheld, held, -1);
    }
    this.isCrowded = this.hasTooManyLetters;
    if (!this.isCrowded) parking.clear();
    const allowed = new Map<LaneKey, Amount>();
    for (const key of unread.keys()) {
      if (!lent.has(key)) credits.set(key, share);
      if (!parking.has(key)) allowed.set(key, credits.get(key) ?? NONE);
    }
    const most = least(least(free, unheld), { records: PAGE_RECORDS, bytes: Infinity });
    if (!isSome(most) || ![...allowed.values()].some(isSome)) return undefined;
    return { most, allowance: (key) => allowed.get(key) ?? NONE };
  }

  /** Half of the capacity, within a share of the heap. */
  private budget(): Amount {
    const { capacity, capacityBytes } = this.settings;
    const { limit, isHigh } = this.heap.read();
    const heapBytes = limit * (isHigh ? HEAP_SHARE.high : HEAP_SHARE.roomy);
    return {
      records: Math.min(MAX_LENT, Math.ceil(capacity / 2)),
      bytes: Math.min(capacityBytes / 2, Math.ceil(heapBytes / this.scale.perByte)),
    };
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
