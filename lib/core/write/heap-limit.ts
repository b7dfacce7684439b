import type { Timer } from '../../flow/clock/clock.js';
import { BufferFullError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';
import { HeapGauge } from '../runtime/heap.js';
import type { Runtime } from '../runtime/runtime.js';
import { weigh } from '../runtime/weigh.js';
import { type Limit, takesRoom } from './limits.js';
import type { Need } from './prepare.js';

/** Items as large as this fill at most half of the free heap between two looks. */
const LARGE_ITEM_BYTES = 2 ** 20;
const STRIDE = { least: 4, first: 32, most: 1024 };
/** The share of the heap from which a buffer is taken for a cause, as it fails or delivers. */
const SHARE = { failing: 0.02, delivering: 0.1 };
/** A failing buffer of this many is a cause too, since its items may hide their weight. */
const MANY_ITEMS = 10_000;
/** Items are weighed again once the heap has changed by this share of its limit. */
const REWEIGH_SHARE = 0.01;
/** A sink that has taken nothing for this long counts as failing, though no call has ended. */
const STALL_MS = 500;
const REFRESH_MS = 1000;
const SAMPLES = 16;
/** Its multiples spread evenly over 0 to 1, and fall in step with no pattern of sizes. */
const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2;
/** How much the latest sample counts against the earlier ones. */
const LATEST_SHARE = 0.25;

/** Items that wait, of which a few are weighed. */
interface Sampled {
  readonly size: number;
  sample(place: number): { items(): unknown[] };
}

/** What the heap's limit sees of a buffer's backlog. */
export interface HeapBacklog {
  stores(): readonly Sampled[];
  /** Whether nothing is being taken, though no call fails. */
  isPaused(): boolean;
}

/**
 * Makes a buffer whose backlog fills the heap count as full, before it ends the process. It looks at
 * the heap as the backlog grows, and the more often the less is free.
 */
export class HeapLimit implements Limit {
  isReached = false;
  readonly isEasedByDrops = false;
  private readonly clock = this.runtime.clock;
  private readonly gauge = new HeapGauge();
  private readonly weight = new ItemWeight(this.backlog);
  private isPressing = false;
  /** How many items were held when the heap proved nearly full. It serves as a capacity. */
  private ceiling = Infinity;
  /** How many more items may come between two looks. */
  private stride = STRIDE.first;
  /** How many may be held, or have been written in all, before the next check. */
  private checkAt = { held: STRIDE.first, written: STRIDE.most };
  /** The last look found room for this many, which spares a healthy buffer further looks. */
  private safeBelow = 0;
  private lookedAt = -Infinity;
  private weighed = { used: 0, at: -Infinity };
  private progress = { processed: 0, at: Infinity };
  private timer: Timer | undefined = undefined;

  /** When the heap changes with no write, it tells the ledger's listener. */
  constructor(
    private readonly runtime: Runtime,
    private readonly ledger: Ledger,
    private readonly backlog: HeapBacklog,
  ) {}

  /** While fewer items than this are held, a write need not ask. */
  get steadyBelow(): number {
    // The write that reaches the ceiling has to say so.
    return Math.min(this.checkAt.held, this.ceiling - 1);
  }

  refuses(needs: readonly Need[]): boolean {
    return this.isReached && takesRoom(needs);
  }

  fullError(): BufferFullError {
    const detail = `it holds ${this.ledger.held} undelivered items, and the heap is nearly full; lower capacity or capacityBytes, or set heapLimit: false to go on`;
    return new BufferFullError(this.runtime.name, 'heap', detail);
  }

  update(): void {
    const { held, written } = this.ledger;
    if (held === 0) this.close();
    else if (held >= this.checkAt.held || written >= this.checkAt.written) this.check();
    this.isReached = held >= this.ceiling;
  }

  /** True once after each look that found a backlog worth delivering before the heap is full. */
  takePressure(): boolean {
    const { isPressing } = this;
    this.isPressing = false;
    return isPressing || this.isReached;
  }

  /** Forgets the backlog, since the next may be of larger items. */
  close(): void {
    this.checkAt.held = this.stride;
    this.checkAt.written = this.ledger.written + STRIDE.most;
    if (this.progress.at === Infinity) return;
    this.progress.at = Infinity;
    this.weighed.at = -Infinity;
    this.weight.average = 0;
    this.rest();
  }

  private check(): void {
    const { held, written } = this.ledger;
    const now = this.clock.now();
    const isFailing = this.isFailing(now);
    const isKnown = held < this.safeBelow && now - this.lookedAt < REFRESH_MS;
    if (!isKnown || isFailing || this.gauge.isFollowing) this.look(now, isFailing);
    this.checkAt.held = Math.min(this.safeBelow, held + STRIDE.most);
    this.checkAt.written = written + STRIDE.most;
  }

  private isFailing(now: number): boolean {
    const { processed, inFlight, parked, retrying } = this.ledger;
    const { progress } = this;
    const isIdle = inFlight + parked === 0;
    if (processed !== progress.processed || now < progress.at || isIdle) {
      progress.processed = processed;
      progress.at = now;
    }
    return retrying.size > 0 || this.backlog.isPaused() || now - progress.at >= STALL_MS;
  }

  private look(now: number, isFailing: boolean): void {
    const { held } = this.ledger;
    const { used, limit, isHigh } = this.gauge.read();
    const fitting = Math.floor((limit - used) / (2 * LARGE_ITEM_BYTES));
    this.stride = Math.min(STRIDE.most, Math.max(STRIDE.least, fitting));
    this.safeBelow = held + this.stride;
    // What barely fitted once says nothing for the next backlog.
    this.lookedAt = isHigh ? -Infinity : now;
    const share = isHigh ? (held * this.itemBytes(now, used, limit)) / limit : 0;
    const isMany = isHigh && isFailing && held >= MANY_ITEMS;
    if (share < SHARE.failing && !isMany) return this.rest();
    this.isPressing = true;
    const isFull = this.gauge.isCritical() && (isFailing || share >= SHARE.delivering);
    if (!isFull) this.ceiling = Infinity;
    else if (this.ceiling === Infinity) this.ceiling = held;
    if (this.timer === undefined) this.refreshLater();
  }

  private itemBytes(now: number, used: number, limit: number): number {
    const { weighed, weight } = this;
    if (Math.abs(used - weighed.used) > REWEIGH_SHARE * limit || now - weighed.at >= REFRESH_MS) {
      this.weighed = { used, at: now };
      weight.update();
    }
    return weight.average;
  }

  private refreshLater(): void {
    this.timer = this.clock.setTimer(() => {
      this.timer = undefined;
      this.lookedAt = -Infinity;
      this.check();
      this.ledger.changeHeld(0, 0);
    }, REFRESH_MS);
    this.timer.unref();
  }

  private rest(): void {
    this.ceiling = Infinity;
    this.timer = void this.timer?.cancel();
    this.gauge.close();
  }
}

/** Guesses how much heap a held item takes, from a few of those that wait. */
class ItemWeight {
  /** In bytes, and 0 until an item has been weighed. */
  average = 0;
  private offset = 0;

  constructor(private readonly backlog: HeapBacklog) {}

  update(): void {
    const items = this.sample();
    if (items.length === 0) return;
    const seen = new Set<object>();
    const weights = items.map((item) => weigh(item, seen));
    // The first is charged for all that the items share.
    if (weights.length > 1) weights.shift();
    const latest = weights.reduce((sum, bytes) => sum + bytes) / weights.length;
    this.average += (latest - this.average) * (this.average === 0 ? 1 : LATEST_SHARE);
  }

  private sample(): unknown[] {
    const stores = this.backlog.stores();
    const total = stores.reduce((sum, { size }) => sum + size, 0);
    const count = Math.min(SAMPLES, total);
    const places = Array.from({ length: count }, (_, n) => {
      this.offset = (this.offset + GOLDEN_RATIO) % 1;
      return Math.floor(((n + this.offset) * total) / count);
    });
    let before = 0;
    return stores.flatMap((store) => {
      const own = places.filter((place) => place >= before && place < before + store.size);
      const items = own.flatMap((place) => store.sample(place - before).items());
      before += store.size;
      return items;
    });
  }
}
