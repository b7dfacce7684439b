import type { BatchOwner, Returned } from '../model/batch.js';

/** A flush, as a lane sees it. */
export interface Flush {
  readonly result: { processed: number; deadLettered: number; results: unknown[] };
  /** Set once it has timed out or been aborted. */
  isOver?: boolean;
  /** Whether one more failure ends its wait for a lane. */
  readonly isAttempt?: boolean;
  /** It is done with one lane, in which `pending` of its items have no outcome. */
  laneDone(pending?: number): void;
}

/** A place in a lane's order of items: `end` items into `holder`, a store or a batch. */
interface Place {
  readonly holder: object | undefined;
  readonly end: number;
}

/** Flushes with no write between them share a mark, so that each costs a lane one pointer. */
interface Mark extends Place {
  readonly isReached: () => boolean;
  readonly pending: () => number;
  flushes: Flush[];
}

/** The flushes that wait for one lane, each for what the lane held at its call, and no more. */
export class FlushMarks implements BatchOwner {
  /** Writes that wait for the outcome of an item in this lane. */
  awaitedWrites = 0;
  private marks: Mark[] = [];
  private flushes = 0;
  private over = 0;

  get isAwaited(): boolean {
    return this.flushes > this.over || this.awaitedWrites > 0;
  }

  /** Joins the last mark if it is at this place, and returns whether it is. */
  join(flush: Flush, { holder, end }: Place): boolean {
    const last = this.marks.at(-1);
    if (last === undefined || last.holder !== holder || last.end !== end) return false;
    last.flushes.push(flush);
    this.flushes++;
    return true;
  }

  add(flush: Flush, mark: Omit<Mark, 'flushes'>): void {
    this.marks.push({ ...mark, flushes: [flush] });
    this.flushes++;
  }

  /** A flush that was marked here is over. Such are let go once they are half of all. */
  noteOver(): void {
    if (2 * ++this.over < this.flushes) return;
    for (const mark of this.marks) mark.flushes = mark.flushes.filter(({ isOver }) => !isOver);
    this.keep(this.marks.filter(({ flushes }) => flushes.length > 0));
  }

  settle(outcome: 'processed' | 'deadLettered', returned: Returned | undefined, count = 0): void {
    for (const { flushes } of this.marks) {
      for (const { result } of flushes) {
        result[outcome] += count;
        if (returned !== undefined) result.results.push(returned.value);
      }
    }
  }

  releaseReached(): void {
    if (this.marks.length === 0) return;
    const reached = new Set(this.marks.filter((mark) => mark.isReached()));
    if (reached.size === 0) return;
    this.keep(this.marks.filter((mark) => !reached.has(mark)));
    for (const { flushes } of reached) for (const flush of flushes) flush.laneDone();
  }

  /** The lane has failed once more. */
  releaseAttempts(): void {
    if (this.marks.length === 0) return;
    const ended = this.marks.map((mark) => {
      const attempts = mark.flushes.filter(({ isAttempt }) => isAttempt);
      if (attempts.length > 0) mark.flushes = mark.flushes.filter(({ isAttempt }) => !isAttempt);
      return { attempts, mark };
    });
    this.keep(this.marks.filter(({ flushes }) => flushes.length > 0));
    for (const { attempts, mark } of ended)
      for (const each of attempts) each.laneDone(mark.pending());
  }

  private keep(marks: Mark[]): void {
    this.marks = marks;
    this.flushes = marks.reduce((sum, { flushes }) => sum + flushes.length, 0);
    this.over = 0;
  }
}
