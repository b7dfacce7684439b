// A Ring's events, and those who read them. Positions only grow.
//
//   gone          kept in Slots            not written yet
//   ───────┬───────┬───────────┬───────┬────────────────▶
//        oldest  a Cursor   a Cursor  next
//
// Under 'dropOldest', `oldest` may pass a Cursor, which is then told what it missed. Otherwise
// `Readers` lets `oldest` follow the slowest Cursor.
import type { Clock } from '../../../flow/clock/clock.js';
import { BufferClosedError, invalidArgument } from '../../model/errors/errors.js';
import { watchPatience } from '../../runtime/patience.js';
import type { Runtime } from '../../runtime/runtime.js';
import { checkCount } from '../../write/prepare.js';
import { makeObservable } from '../observable.js';

/** One event read from a Ring. */
export interface RingEntry<T> {
  readonly event: T;
  /** The position to read next. */
  readonly position: number;
  /** How many events were gone between the position asked for and this one. */
  readonly missed: number;
}

/** Consecutive events read from a Ring. */
export interface RingBatch<T> {
  readonly events: T[];
  /** The position to read next. */
  readonly position: number;
  /** How many events were gone between the position asked for and the first of these. */
  readonly missed: number;
}

/**
 * Keeps a position in a Ring. `for await` waits for each next event, ends once a stopped Ring is
 * read to its end, and closes the reader when it is left. So does unsubscribing from RxJS's `from`.
 */
export interface RingReader<T> extends AsyncIterable<RingEntry<T>> {
  /** The position to read next. */
  readonly position: number;
  readonly closed: boolean;
  /** The next event, or undefined if there is none yet. */
  read(): RingEntry<T> | undefined;
  /** Up to `count` next events; by default, all. */
  readBatch(count?: number): RingBatch<T>;
  /** Ends its loop and its hold on unread events. Reading afterwards throws. */
  close(): void;
}

/** The events from position `oldest` up to `next`, in an array that never grows. */
export class Slots<T> {
  oldest = 0;
  next = 0;
  reads = 0;
  private readonly events: (T | undefined)[];
  /** 1 for each event that a reader has read. Made only where readers hold events back. */
  private readMarks: Uint8Array | undefined = undefined;
  // `&` keeps the low 32 bits of any safe integer, so positions need never wrap.
  private readonly mask: number;

  constructor(
    private readonly buffer: string,
    readonly capacity: number,
  ) {
    this.events = new Array<T | undefined>(capacity).fill(undefined);
    this.mask = capacity - 1;
  }

  get size(): number {
    return this.next - this.oldest;
  }

  get isFull(): boolean {
    return this.next - this.oldest === this.capacity;
  }

  /** Stores an event, over the oldest if every slot is taken. */
  put(event: T): void {
    if (this.isFull) this.oldest += 1;
    this.events[this.next & this.mask] = event;
    this.next += 1;
  }

  at(position: number): T {
    return this.events[position & this.mask] as T;
  }

  read(position: number): RingEntry<T> | undefined {
    const start = this.resume(position);
    if (start === this.next) return undefined;
    this.reads += 1;
    return { event: this.at(start), position: start + 1, missed: start - position };
  }

  readBatch(position: number, count: number): RingBatch<T> {
    const start = this.resume(position);
    checkCount(this.buffer, 'a count', count);
    const end = Math.min(start + count, this.next);
    this.reads += end - start;
    return { events: this.copy(start, end), position: end, missed: start - position };
  }

  copy(start: number, end: number): T[] {
    const events: T[] = [];
    for (let position = start; position < end; position++) events.push(this.at(position));
    return events;
  }

  /** Lets go of the events before `position`. */
  free(position: number): void {
    const { events, readMarks, mask } = this;
    for (; this.oldest < position; this.oldest++) {
      events[this.oldest & mask] = undefined;
      if (readMarks !== undefined) readMarks[this.oldest & mask] = 0;
    }
  }

  markRead(start: number, end: number): void {
    const readMarks = (this.readMarks ??= new Uint8Array(this.capacity));
    for (let position = start; position < end; position++) readMarks[position & this.mask] = 1;
  }

  /** Lets go of the oldest events that have been read, up to `limit`. Returns how many. */
  freeRead(limit: number): number {
    const { oldest } = this;
    let end = oldest;
    while (end < limit && this.readMarks?.[end & this.mask] === 1) end++;
    this.free(end);
    return end - oldest;
  }

  /** Where a read from `position` begins. Refuses what is no position of this Ring. */
  resume(position: number): number {
    if (Number.isInteger(position) && position >= 0 && position <= this.next) {
      return Math.max(position, this.oldest);
    }
    const rule = `a position must be a whole number from 0 to the write position (${this.next})`;
    throw invalidArgument(this.buffer, rule, position);
  }
}

/** How many readers stand at each position. The least is known without asking each of them. */
class Positions {
  /** `Infinity` if there is no reader. */
  least = Infinity;
  private readonly counts = new Map<number, number>();

  add(position: number): void {
    this.counts.set(position, (this.counts.get(position) ?? 0) + 1);
    this.least = Math.min(this.least, position);
  }

  remove(position: number): void {
    const left = this.counts.get(position)! - 1;
    if (left > 0) return void this.counts.set(position, left);
    this.counts.delete(position);
    if (position === this.least) this.least = this.firstAfter(position);
  }

  /** Steps forward for as long as that is cheaper than looking at every taken position. */
  private firstAfter(position: number): number {
    const { counts } = this;
    for (let step = 1; step <= counts.size; step++) {
      if (counts.has(position + step)) return position + step;
    }
    let first = Infinity;
    for (const taken of counts.keys()) first = Math.min(first, taken);
    return first;
  }
}

/** A Ring's open readers: wakes those that wait, and frees what the slowest has passed. */
export class Readers<T> {
  count = 0;
  consumed = 0;
  /** Whether no event will ever be written again. */
  ended = false;
  /** Empty unless readers hold events back. */
  private readonly holders = new Positions();
  private readonly sleepers = new Set<() => void>();
  /** Whether a reader sleeps and no wake-up is on its way. */
  private mustWake = false;

  constructor(
    private readonly slots: Slots<T>,
    private readonly clock: Clock,
    private readonly holdEvents: boolean,
    private readonly onRoom: () => void,
  ) {}

  add(position: number): void {
    this.count += 1;
    if (!this.holdEvents) return;
    this.holders.add(position);
    this.release();
  }

  remove(position: number): void {
    this.count -= 1;
    if (!this.holdEvents) return;
    this.holders.remove(position);
    this.release();
  }

  /** Whether every open reader began past the oldest event, so that none of them will read it. */
  get haveSkippedOldest(): boolean {
    return this.slowest() > this.slots.oldest;
  }

  /** A reader that stood at `before` has read the events from `start` up to `end`. */
  noteRead(before: number, start: number, end: number): void {
    if (!this.holdEvents) return;
    this.holders.add(end);
    this.holders.remove(before);
    this.slots.markRead(start, end);
    this.release();
  }

  /** Frees the events that some reader has read and every reader has passed. */
  freeRead(): void {
    this.consumed += this.slots.freeRead(this.slowest());
  }

  /** Calls `wake` once, on a turn after the next write or the end. */
  sleep(wake: () => void): void {
    this.sleepers.add(wake);
    this.mustWake = true;
  }

  cancelSleep(wake: () => void): void {
    this.sleepers.delete(wake);
  }

  notify(): void {
    if (!this.mustWake) return;
    this.mustWake = false;
    this.clock.defer(this.wakeAll);
  }

  end(): void {
    this.ended = true;
    this.wakeAll();
  }

  private release(): void {
    this.freeRead();
    this.onRoom();
  }

  /** With no reader it is the oldest position, so that all stay for the next. */
  private slowest(): number {
    const { least } = this.holders;
    return least === Infinity ? this.slots.oldest : least;
  }

  private readonly wakeAll = (): void => {
    for (const wake of this.sleepers) wake();
    this.sleepers.clear();
  };
}

// A loop that never has to wait would otherwise keep the event loop from turning.
const READS_PER_TURN = 1024;

const DONE = Object.freeze({ done: true, value: undefined });

export class Cursor<T> implements RingReader<T> {
  closed = false;
  private readsThisTurn = 0;
  private pause: Promise<void> | undefined;
  private endPause: (() => void) | undefined;
  private readonly unwatch: (() => void) | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly slots: Slots<T>,
    private readonly readers: Readers<T>,
    public position: number,
    signal: AbortSignal | undefined,
  ) {
    makeObservable<RingEntry<T>>(this, (emit) => this.next(emit), this.close);
    if (signal?.aborted) {
      this.closed = true;
      return;
    }
    this.unwatch = watchPatience(runtime, 'an event', { signal }, this.close);
    readers.add(position);
  }

  read(): RingEntry<T> | undefined {
    this.assertOpen();
    const entry = this.slots.read(this.position);
    if (entry !== undefined) this.moveTo(entry.position, 1);
    return entry;
  }

  readBatch(count = Infinity): RingBatch<T> {
    this.assertOpen();
    const batch = this.slots.readBatch(this.position, count);
    this.moveTo(batch.position, batch.events.length);
    return batch;
  }

  readonly close = (): void => {
    if (this.closed) return;
    this.closed = true;
    this.unwatch?.();
    this.readers.cancelSleep(this.wake);
    this.readers.remove(this.position);
    this.wake();
  };

  // No generator, since one cannot be ended while it waits.
  [Symbol.asyncIterator](): AsyncIterator<RingEntry<T>, undefined> {
    return {
      next: () => this.next(),
      return: () => {
        this.close();
        return Promise.resolve(DONE);
      },
    };
  }

  private async next(
    emit?: (entry: RingEntry<T>) => void,
  ): Promise<IteratorResult<RingEntry<T>, undefined>> {
    while (!this.closed) {
      if (this.pause !== undefined) {
        await this.pause;
      } else if (this.readsThisTurn++ === READS_PER_TURN) {
        this.beginPause();
        this.runtime.clock.defer(this.wake);
      } else {
        const value = this.read();
        if (value !== undefined) {
          emit?.(value);
          return { done: false, value };
        }
        if (this.readers.ended) break;
        this.beginPause();
        this.readers.sleep(this.wake);
      }
    }
    this.close();
    return DONE;
  }

  private beginPause(): void {
    this.readsThisTurn = 0;
    this.pause = new Promise((resolve) => (this.endPause = resolve));
  }

  private readonly wake = (): void => {
    this.pause = undefined;
    this.endPause?.();
  };

  private moveTo(position: number, read: number): void {
    const before = this.position;
    this.position = position;
    this.readers.noteRead(before, position - read, position);
  }

  private assertOpen(): void {
    if (this.closed) throw new BufferClosedError(this.runtime.name, 'this reader has been closed');
  }
}
