import { checkCount } from '../../write/arguments.js';
import { invalidArgument } from '../../model/errors/errors.js';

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
