import type { BatchOwner, Returned } from '../model/batch.js';

/** A flush, as a lane sees it. */
export interface Flush {
  readonly result: { processed: number; deadLettered: number; results: unknown[] };
  /** All that one lane held at the call has its outcome. */
  laneDone(): void;
}

/** The flushes that wait for one lane, each for what the lane held at its call, and no more. */
export class FlushMarks implements BatchOwner {
  private readonly marks = new Map<Flush, () => boolean>();

  add(flush: Flush, isReached: () => boolean): void {
    this.marks.set(flush, isReached);
  }

  remove(flush: Flush): void {
    this.marks.delete(flush);
  }

  settle(outcome: 'processed' | 'deadLettered', returned: Returned | undefined, count = 0): void {
    if (this.marks.size === 0) return;
    for (const { result } of this.marks.keys()) {
      result[outcome] += count;
      if (returned !== undefined) result.results.push(returned.value);
    }
  }

  releaseReached(): void {
    if (this.marks.size === 0) return;
    for (const [flush, isReached] of this.marks) {
      if (isReached() && this.marks.delete(flush)) flush.laneDone();
    }
  }
}
