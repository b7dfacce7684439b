import { isRecord } from '../model/record.js';
import type { Settings } from '../options/settings.js';
import type { Store } from './store.js';

type Limits = Pick<Settings, 'batchSize' | 'batchBytes' | 'flushSize' | 'flushBytes'>;

/** `flushOn.fullBatches` for one lane: which items a run leaves behind, and when they came. */
export class FullBatches {
  /** When the store had each of some sizes. */
  private times: { readonly size: number; readonly at: number }[] = [];
  private lastSize = 0;

  constructor(private readonly limits: Limits) {}

  /** The size at which a write begins another batch, and so has to be timed. */
  nextSizeToTime(size: number): number {
    const { batchSize, batchBytes } = this.limits;
    return batchBytes < Infinity ? 1 : Math.ceil(size / batchSize) * batchSize + 1;
  }

  noteWrite(size: number, at: number): void {
    // A write to a key that waits adds no item, and must not make the last one look younger.
    if (size === this.lastSize) return;
    this.lastSize = size;
    const last = this.times.at(-1);
    if (last === undefined || at >= last.at + 1) this.times.push({ size, at });
  }

  reset(): void {
    this.times = [];
    this.lastSize = 0;
  }

  /** How many items at the store's end make no full batch, and a time not after the first of them. */
  rest<T>(store: Store<T>): { size: number; since: number } {
    const { batchSize, batchBytes, flushSize, flushBytes } = this.limits;
    let size = store.size % batchSize;
    let bytes = 0;
    if (store.bytes > 0) {
      size = 0;
      for (const member of store.peek().members) {
        const more = isRecord(member) ? member.bytes : 0;
        if (size === batchSize || bytes + more > batchBytes) size = bytes = 0;
        size++;
        bytes += more;
      }
    }
    const isFull =
      size >= Math.min(batchSize, flushSize) || bytes >= Math.min(batchBytes, flushBytes);
    if (isFull || size === store.size) size = 0;
    const first = store.size - size + 1;
    return { size, since: this.times.findLast((time) => time.size <= first)?.at ?? store.since };
  }
}
