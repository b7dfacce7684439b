import type { Clock } from '../../flow/clock/clock.js';

// Keeps the cost of a split, and what a part-used segment holds on to, small.
const SEGMENT_LENGTH = 1024;

/** Events that arrived in one turn of the event loop, and so share one reading of the clock. */
export class Segment<T> {
  /** The events before this index have left. */
  start = 0;
  next: Segment<T> | undefined = undefined;

  constructor(
    readonly events: T[],
    /** How many events arrived before `events[0]`. */
    readonly offset: number,
    readonly arrivedAt: number,
  ) {}

  get size(): number {
    return this.events.length - this.start;
  }

  /** The place of its first event in the order of arrival. */
  get rank(): number {
    return this.offset + this.start;
  }

  splitOff(count: number): Segment<T> {
    const end = this.start + count;
    const front = new Segment(this.events.slice(this.start, end), this.rank, this.arrivedAt);
    this.start = end;
    return front;
  }
}

/** A new array of the segments' events. */
export function eventsOf<T>(segments: readonly Segment<T>[]): T[] {
  const [first] = segments;
  if (first !== undefined && segments.length === 1) return first.events.slice(first.start);
  const all: T[] = [];
  for (const { events, start } of segments) {
    for (let i = start; i < events.length; i++) all.push(events[i] as T);
  }
  return all;
}

/** The events that wait, always in order of arrival: a linked list of segments, none empty. */
export class Backlog<T> {
  size = 0;
  private arrived = 0;
  private head: Segment<T> | undefined = undefined;
  private tail: Segment<T> | undefined = undefined;
  /** The tail's events, until it is sealed. */
  private open: T[] | undefined = undefined;

  constructor(private readonly clock: Clock) {}

  /** When the first event arrived; `Infinity` if none waits. */
  get oldestAt(): number {
    return this.head?.arrivedAt ?? Infinity;
  }

  /** Adds the first `count` of `events`. */
  add(events: readonly T[], count: number): void {
    let open = this.open;
    for (let i = 0; i < count; i++) {
      if (open === undefined || open.length === SEGMENT_LENGTH) open = this.extend(i);
      open.push(events[i] as T);
    }
    this.arrived += count;
    this.size += count;
  }

  /** Makes the next event read the clock again. */
  seal(): void {
    this.open = undefined;
  }

  /** Removes the first `count` events, which must not exceed `size`. */
  take(count: number): Segment<T>[] {
    const taken: Segment<T>[] = [];
    this.size -= count;
    for (let left = count; left > 0 && this.head !== undefined;) {
      const segment = this.head.size > left ? this.head.splitOff(left) : this.unlink(this.head);
      left -= segment.size;
      taken.push(segment);
    }
    return taken;
  }

  /** Returns what one `take` removed to the front, behind only older events that came back. */
  putBack(segments: readonly Segment<T>[]): void {
    let before: Segment<T> | undefined;
    let after = this.head;
    for (const segment of segments) {
      while (after !== undefined && after.rank < segment.rank)
        [before, after] = [after, after.next];
      segment.next = after;
      if (before === undefined) this.head = segment;
      else before.next = segment;
      if (after === undefined) this.tail = segment;
      before = segment;
      this.size += segment.size;
    }
  }

  private extend(uncounted: number): T[] {
    const segment = new Segment<T>([], this.arrived + uncounted, this.clock.now());
    if (this.tail === undefined) this.head = segment;
    else this.tail.next = segment;
    this.tail = segment;
    return (this.open = segment.events);
  }

  private unlink(head: Segment<T>): Segment<T> {
    this.head = head.next;
    head.next = undefined;
    if (this.head === undefined) this.tail = this.open = undefined;
    return head;
  }
}
