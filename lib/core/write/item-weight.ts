import { weigh } from '../runtime/weigh.js';

const SAMPLES = 16;
/** Its multiples spread evenly over 0 to 1, and fall in step with no pattern of sizes. */
const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2;
/** How much the latest sample counts against the earlier ones. */
const LATEST_SHARE = 0.25;

interface Waiting {
  readonly size: number;
  sample(index: number): { items(): unknown[] };
}

interface Lanes {
  readonly all: readonly { readonly waiting: Waiting }[];
}

/** Guesses how much heap a held item takes, from a few of those that wait. */
export class ItemWeight {
  /** In bytes, and 0 until an item has been weighed. */
  average = 0;
  private offset = 0;

  constructor(private readonly lanes: Lanes) {}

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
    const stores = this.lanes.all.map(({ waiting }) => waiting);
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
