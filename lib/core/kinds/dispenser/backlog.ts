import type { Clock } from '../../../flow/clock/clock.js';

// Keeps the cost of a split, and what a part-used segment holds on to, small.
const MAX_SEGMENT_LENGTH = 1024;
// Spread arguments go on the stack, which has a limit.
const MAX_SPREAD = 4096;

/** Events that arrived in one turn of the event loop, and so share one reading of the clock. */
export class Segment<T> {
  /** Its events are those from `start` up to `end`. */
  start = 0;
  end = 0;
  next: Segment<T> | undefined = undefined;

  constructor(
    readonly events: T[],
    /** How many events arrived before `events[0]`. */
    readonly offset: number,
    readonly arrivedAt: number,
  ) {}

  get size(): number {
    return this.end - this.start;
  }

  /** The place of its first event in the order of arrival. */
  get rank(): number {
    return this.offset + this.start;
  }

  splitOff(count: number): Segment<T> {
    const end = this.start + count;
    const front = new Segment(this.events.slice(this.start, end), this.rank, this.arrivedAt);
    front.end = count;
    this.start = end;
    return front;
  }
}

/** A new array of the segments' events. */
export function eventsOf<T>(segments: readonly Segment<T>[]): T[] {
  if (segments.length > MAX_SPREAD) {
    const half = segments.length >> 1;
    return eventsOf(segments.slice(0, half)).concat(eventsOf(segments.slice(half)));
  }
  // `concat` copies in blocks, which is measurably faster than a loop.
  const parts = segments.map(({ events, start, end, size }) =>
    size === events.length ? events : events.slice(start, end),
  );
  return ([] as T[]).concat(...parts);
}

/** The events that wait, always in order of arrival: a linked list of segments, none empty. */
export class Backlog<T> {
  size = 0;
  private arrived = 0;
  private head: Segment<T> | undefined = undefined;
  private tail: Segment<T> | undefined = undefined;
  /** The tail, until `endSegment`. */
  private open: Segment<T> | undefined = undefined;

  constructor(private readonly clock: Clock) {}

  /** When the first event arrived; `Infinity` if none waits. */
  get oldestAt(): number {
    return this.head?.arrivedAt ?? Infinity;
  }

  /** The event at `index`, for weighing. */
  sample(index: number): { items(): T[] } {
    let segment = this.head;
    for (; segment !== undefined && index >= segment.size; segment = segment.next) {
      index -= segment.size;
    }
    const events = segment?.events.slice(segment.start + index, segment.start + index + 1) ?? [];
    return { items: () => events };
  }

  /** Adds the first `count` of `events`. */
  add(events: readonly T[], count: number): void {
    // `append([event])` is the common call, and is measurably faster without the loop.
    if (count === 1) return this.addOne(events[0] as T, 1);
    for (let i = 0; i < count; i++) this.addOne(events[i] as T, count - i);
  }

  /** Makes the next event read the clock again. */
  endSegment(): void {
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

  private addOne(event: T, needed: number): void {
    let open = this.open;
    if (open === undefined || open.end === open.events.length) open = this.extend(needed);
    open.events[open.end++] = event;
    this.arrived += 1;
    this.size += 1;
  }

  // Sized ahead, since growing by `push` copies each event again; small for a trickle.
  private extend(needed: number): Segment<T> {
    const length = Math.min(Math.max(needed, 8 * (this.open?.end ?? 0)), MAX_SEGMENT_LENGTH);
    const segment = new Segment(new Array<T>(length), this.arrived, this.clock.now());
    if (this.tail === undefined) this.head = segment;
    else this.tail.next = segment;
    this.tail = segment;
    return (this.open = segment);
  }

  private unlink(head: Segment<T>): Segment<T> {
    this.head = head.next;
    head.next = undefined;
    if (this.head === undefined) this.tail = this.open = undefined;
    return head;
  }
}
