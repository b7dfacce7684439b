// A flush puts a mark behind what each lane holds, and ends when all its marks are reached. A lane
// only counts its outcomes and looks at its first mark, so many flushes cost about as much as one.
import type { BatchOwner, Returned } from '../model/batch.js';
import type { FlushResult } from '../model/buffer-stats.js';
import type { Ledger } from '../model/ledger.js';
import { type Patience, watchPatience } from '../runtime/patience.js';
import type { Runtime } from '../runtime/runtime.js';

/** More results than this are listed only if they are read, since each flush has its own list. */
const EAGER_RESULTS = 100;

/** What the processor returned for a batch. A lane links them while a flush waits for it. */
interface Result {
  readonly value: unknown;
  readonly order: number;
  next: Result | undefined;
}

let resultsSoFar = 0;

/** A lane's outcomes up to some moment. */
interface Tally {
  readonly processed: number;
  readonly deadLettered: number;
  readonly results: number;
  readonly last: Result;
}

/** A place in a lane's order of items: `end` items into `holder`. */
export interface Place {
  readonly holder: object | undefined;
  readonly end: number;
  /** Whether all before it has left the lane's stores, if only to be in a batch. */
  hasLeft(): boolean;
  /** How many items before it have no outcome. */
  pending(): number;
}

/** Flushes with nothing between them share a mark, so that each costs a lane one pointer. */
interface Mark {
  readonly marks: FlushMarks;
  readonly place: Place;
  readonly isAttempt: boolean;
  readonly from: Tally;
  to?: Tally;
  /** Once all before it has left: the number of the last batch that it waits for. */
  lastBatch?: number;
  pending?: number;
  flushes: Flush[];
}

class Flush {
  readonly marks: Mark[] = [];
  /** How many of its marks are not reached. */
  left = 0;
  isOver = false;

  constructor(
    /** Whether one more failure ends its wait for a lane. */
    readonly isAttempt: boolean,
    readonly end: (error?: Error) => void,
  ) {}
}

export type { Flush };

/** The flushes that wait for one lane, each for what the lane held at its call, and no more. */
export class FlushMarks implements BatchOwner {
  /** Writes that wait for the outcome of an item in this lane. */
  awaitedWrites = 0;
  /** In the order in which they will be reached. */
  private marks: Mark[] = [];
  /** How many of them have their `lastBatch`. */
  private passed = 0;
  private flushes = 0;
  private over = 0;
  private attempts = 0;
  private now: Tally | undefined = undefined;

  get isAwaited(): boolean {
    return this.flushes > this.over || this.awaitedWrites > 0;
  }

  get isEmpty(): boolean {
    return this.marks.length === 0;
  }

  add(flush: Flush, place: Place): void {
    const { isAttempt } = flush;
    const last = { value: undefined, order: 0, next: undefined };
    const from = (this.now ??= { processed: 0, deadLettered: 0, results: 0, last });
    let mark = this.marks.at(-1);
    const isSamePlace = mark?.place.holder === place.holder && mark?.place.end === place.end;
    if (!isSamePlace || mark!.from !== from || mark!.isAttempt !== isAttempt) {
      this.marks.push((mark = { marks: this, place, isAttempt, from, flushes: [] }));
      if (isAttempt) this.attempts++;
    }
    mark!.flushes.push(flush);
    flush.marks.push(mark!);
    flush.left++;
    this.flushes++;
  }

  /** A flush that was marked here is over. Such are let go once they are half of all. */
  noteOver(): void {
    if (2 * ++this.over < this.flushes) return;
    for (const mark of this.marks) mark.flushes = mark.flushes.filter(({ isOver }) => !isOver);
    this.keep(this.marks.filter(({ flushes }) => flushes.length > 0));
  }

  settle(outcome: 'processed' | 'deadLettered', returned: Returned | undefined, count = 0): void {
    const { now } = this;
    if (now === undefined) return;
    let { processed, deadLettered, results, last } = now;
    if (outcome === 'processed') processed += count;
    else deadLettered += count;
    if (returned !== undefined) {
      last = last.next = { value: returned.value, order: resultsSoFar++, next: undefined };
      results++;
    }
    this.now = { processed, deadLettered, results, last };
  }

  /** The lane has cut this many batches, and all up to `settled` have their outcome. */
  release(cut: number, settled: number): void {
    const { marks } = this;
    while (marks[this.passed]?.place.hasLeft()) marks[this.passed++]!.lastBatch = cut;
    let count = 0;
    while (count < this.passed && marks[count]!.lastBatch! <= settled) count++;
    this.passed -= count;
    if (count > 0) this.reach(marks.splice(0, count));
  }

  /** The lane has failed once more. */
  releaseAttempts(): void {
    if (this.attempts === 0) return;
    const attempts = this.marks.filter(({ isAttempt }) => isAttempt);
    for (const mark of attempts) mark.pending = mark.place.pending();
    this.marks = this.marks.filter(({ isAttempt }) => !isAttempt);
    this.passed = this.marks.filter(({ lastBatch }) => lastBatch !== undefined).length;
    this.reach(attempts);
  }

  /** What a mark has seen, so far or in all. */
  span({ from, to = this.now ?? from }: Mark): readonly [Tally, Tally] {
    return [from, to];
  }

  private reach(marks: readonly Mark[]): void {
    for (const mark of marks) {
      mark.to = this.now;
      if (mark.isAttempt) this.attempts--;
      this.flushes -= mark.flushes.length;
      this.over -= mark.flushes.filter(({ isOver }) => isOver).length;
    }
    if (this.isEmpty) this.now = undefined;
    for (const { flushes } of marks)
      for (const flush of flushes) if (--flush.left === 0) flush.end();
  }

  private keep(marks: Mark[]): void {
    this.marks = marks;
    this.flushes = marks.reduce((sum, { flushes }) => sum + flushes.length, 0);
    this.passed = marks.filter(({ lastBatch }) => lastBatch !== undefined).length;
    this.attempts = marks.filter(({ isAttempt }) => isAttempt).length;
    this.over = 0;
    if (this.isEmpty) this.now = undefined;
  }
}

/** What a flush needs of a lane. */
export interface Flushable {
  readonly isReplaying: boolean;
  /** Delivers all that it holds now. Returns whether it has marked anything. */
  flush(flush: Flush): boolean;
  attemptNow(): void;
}

/** The `flush` calls in progress. */
export class Flushes {
  /** Each with what makes it wait for the groups that a journal has brought back. */
  private readonly waiting = new Map<Flush, () => void>();
  private ended: { readonly error: Error | undefined } | undefined = undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly ledger: Ledger,
  ) {}

  begin(
    choose: () => readonly Flushable[],
    { timeoutMs = Infinity, signal }: Patience,
    isAttempt: boolean,
  ): Promise<FlushResult> {
    return new Promise((resolve, reject) => {
      if (this.ended?.error) return reject(this.ended.error);
      const flush: Flush = new Flush(isAttempt, (error) => {
        if (!this.waiting.delete(flush)) return;
        endWatch();
        if (error) reject(error);
        else resolve(this.resultOf(flush));
        flush.isOver = true;
        for (const mark of flush.marks) if (mark.to === undefined) mark.marks.noteOver();
      });
      const marked = this.ended ? [] : choose().filter((lane) => lane.flush(flush));
      if (marked.length === 0) return resolve(this.resultOf(flush));
      const endWatch = watchPatience(this.runtime, 'flush', { timeoutMs, signal }, flush.end);
      this.waiting.set(flush, () => {
        const known = new Set(marked);
        for (const lane of choose()) if (!known.has(lane) && lane.isReplaying) lane.flush(flush);
      });
      if (isAttempt) for (const lane of marked) lane.attemptNow();
    });
  }

  /** The journal is open, and its groups have lanes that an earlier flush could not mark. */
  widen(): void {
    for (const widen of this.waiting.values()) widen();
  }

  /** The buffer has stopped, with `error` if it left items without an outcome. */
  endAll(error?: Error): void {
    this.ended = { error };
    for (const flush of this.waiting.keys()) flush.end(error);
  }

  private resultOf({ marks, isAttempt }: Flush): FlushResult {
    const spans = marks.map((mark) => mark.marks.span(mark));
    const total = (of: 'processed' | 'deadLettered' | 'results'): number =>
      spans.reduce((sum, [from, to]) => sum + to[of] - from[of], 0);
    const result = {
      processed: total('processed'),
      deadLettered: total('deadLettered'),
      results: [] as unknown[],
      ...(isAttempt && { pending: marks.reduce((sum, { pending = 0 }) => sum + pending, 0) }),
      ...this.ledger.parkedIfAny(),
    };
    if (total('results') > EAGER_RESULTS) return withLazyResults(result, spans);
    result.results = resultsIn(spans);
    return result;
  }
}

function withLazyResults(result: FlushResult, spans: (readonly [Tally, Tally])[]): FlushResult {
  let results: unknown[] | undefined;
  return Object.defineProperty(result, 'results', {
    get: () => (results ??= resultsIn(spans.splice(0))),
    set: (value: unknown[]) => (results = value),
  });
}

function resultsIn(spans: readonly (readonly [Tally, Tally])[]): unknown[] {
  const results: Result[] = [];
  for (const [from, to] of spans) {
    for (let each = from.last; each !== to.last;) results.push((each = each.next!));
  }
  return results.sort((a, b) => a.order - b.order).map(({ value }) => value);
}
