import type { Lane } from '../lanes/lane.js';
import type { Settings } from '../options/settings.js';

type Watched = Pick<Lane<unknown>, 'waiting' | 'inFlight' | 'triggers'>;

/** `partitioner: 'sticky'`: fills one partition until it is due, then moves to the least loaded. */
export class StickyPartition {
  private index = 0;
  /** The store that is being filled, and the size at which it holds one more full batch. */
  private store: Watched['waiting'] | undefined = undefined;
  private fullAt = 0;

  constructor(
    private readonly lanes: readonly Watched[],
    private readonly settings: Pick<Settings, 'batchSize' | 'flushSize'>,
  ) {}

  next(): number {
    const { waiting, triggers } = this.lanes[this.index]!;
    // A partition that is due for an awaited write, or in a drain, may as well get a whole batch.
    const isFilled =
      triggers.due !== undefined && (waiting.size >= this.fullAt || triggers.due === 'bytes');
    if (waiting !== this.store || isFilled) this.move();
    return this.index;
  }

  private move(): void {
    const { lanes } = this;
    const from = this.store === undefined ? 0 : this.index + 1;
    let least = Infinity;
    for (let step = 0; step < lanes.length && least > 0; step++) {
      const index = (from + step) % lanes.length;
      const load = lanes[index]!.waiting.size + lanes[index]!.inFlight.size;
      if (load >= least) continue;
      least = load;
      this.index = index;
    }
    const batch = Math.min(this.settings.batchSize, this.settings.flushSize);
    const { size } = (this.store = lanes[this.index]!.waiting);
    this.fullAt = size - (size % batch) + batch;
  }
}
