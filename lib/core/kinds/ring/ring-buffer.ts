import { DropWarning } from '../../runtime/drop-warning.js';
import { BufferAbortedError, BufferClosedError } from '../../model/errors/errors.js';
import type { BufferEventName, BufferListener } from '../../model/buffer-events.js';
import type { Topic } from '../../runtime/event-hub.js';
import { readStopOptions, type StopOptions } from '../../options/call-options.js';
import { asyncDispose } from '../../runtime/async-dispose.js';
import { Runtime } from '../../runtime/runtime.js';
import { BlockedWriters } from './blocked-writers.js';
import { Readers } from './readers.js';
import {
  readReaderOptions,
  readRingOptions,
  readRingWriteOptions,
  type RingOptions,
  type RingReaderOptions,
  type RingWriteOptions,
} from './ring-options.js';
import { Cursor, type RingReader } from './ring-reader.js';
import type { RingStats } from './ring-stats.js';
import { type RingBatch, type RingEntry, Slots } from './slots.js';

/** Keeps recent events in fixed memory, for any number of readers to read by position. */
export class RingBuffer<T = unknown> {
  readonly name: string;
  readonly type = 'ring';
  readonly capacity: number;
  private stopped = false;
  private turnedAway = 0;
  private rejected = 0;
  private removed = 0;
  private readonly laps: boolean;
  private readonly blocks: boolean;
  private readonly runtime: Runtime;
  private readonly slots: Slots<T>;
  private readonly readers: Readers<T>;
  private readonly blocked: BlockedWriters<T>;
  private readonly warning: DropWarning;
  private readonly writes: Topic<'write'>;
  private readonly drops: Topic<'drop'>;

  constructor(options?: RingOptions) {
    const settings = readRingOptions(options);
    const runtime = (this.runtime = new Runtime(settings));
    this.name = runtime.name;
    this.capacity = settings.capacity;
    this.laps = settings.overflow === 'dropOldest';
    this.blocks = settings.overflow === 'block';
    this.slots = new Slots(this.name, this.capacity);
    this.readers = new Readers(this.slots, runtime.clock, !this.laps, () => this.admitBlocked());
    this.blocked = new BlockedWriters(runtime, settings.maxWaiters);
    const cause = `capacity (${this.capacity}) is reached and overflow is 'dropNewest'`;
    this.warning = new DropWarning(runtime, 'event', cause);
    this.writes = runtime.events.topics.write;
    this.drops = runtime.events.topics.drop;
  }

  /** Resolves at once: a Ring has nothing to open. */
  ready(): Promise<void> {
    return Promise.resolve();
  }

  /** Stores an event. False if there is no room, under `'dropNewest'` or `'block'`. */
  write(event: T): boolean {
    const { slots } = this;
    if (this.stopped || (!this.laps && slots.isFull)) return this.refuse(event);
    if (this.drops.isHeard && slots.isFull) return this.overwriteAloud(event);
    slots.put(event);
    this.announce(event);
    return true;
  }

  /** As `write`, but under `'block'` it waits for room. A write that gave up never lands later. */
  async writeAsync(event: T, options?: RingWriteOptions): Promise<boolean> {
    const patience = readRingWriteOptions(this.name, options);
    if (patience.signal?.aborted) {
      this.rejected += 1;
      throw new BufferAbortedError(this.name, 'room', patience.signal.reason);
    }
    if (this.stopped || !this.blocks || !this.slots.isFull) return this.write(event);
    await this.blocked.wait(event, patience);
    return true;
  }

  /** The event at `position`, or the oldest if that is gone; undefined if there is none yet. */
  read(position = 0): RingEntry<T> | undefined {
    return this.slots.read(position);
  }

  /** Up to `count` events from `position`; by default, all. Reading by position frees no room. */
  readBatch(position = 0, count = Infinity): RingBatch<T> {
    return this.slots.readBatch(position, count);
  }

  /** Opens a reader at `position`; by default, at the oldest event. */
  reader(position?: number, options?: RingReaderOptions): RingReader<T> {
    if (position !== undefined) this.slots.resume(position);
    const { signal } = readReaderOptions(this.name, options);
    const start = position ?? this.slots.oldest;
    return new Cursor(this.runtime, this.slots, this.readers, start, signal);
  }

  /** Events that can be read. */
  size(): number {
    return this.slots.size;
  }

  /** Removes and returns all events. Positions go on counting, so readers learn what they missed. */
  clear(): T[] {
    const events = this.slots.copy(this.slots.oldest, this.slots.next);
    this.slots.free(this.slots.next);
    this.removed += events.length;
    this.admitBlocked();
    return events;
  }

  stats(): RingStats {
    const { size, oldest, next, reads, isFull } = this.slots;
    const { consumed } = this.readers;
    const overwritten = oldest - consumed - this.removed;
    return {
      name: this.name,
      type: this.type,
      state: this.stopped ? 'stopped' : 'running',
      written: next + this.turnedAway,
      size,
      consumed,
      removed: this.removed,
      dropped: overwritten + this.turnedAway,
      rejected: this.rejected + this.blocked.rejected,
      capacity: this.capacity,
      full: isFull && !this.laps,
      readPosition: oldest,
      writePosition: next,
      available: size,
      writes: next,
      reads,
      utilization: size / this.capacity,
      readers: this.readers.count,
      waiters: this.blocked.size,
    };
  }

  /** Listens to `write` or `drop`, until the returned function is called. */
  on<E extends BufferEventName>(event: E, listener: BufferListener<E>): () => void {
    return this.runtime.events.on(event, listener);
  }

  /**
   * Refuses new and blocked writes, and waits for nobody. What it holds can still be read, and
   * loops end when they have read it. Safe to call twice.
   */
  stop(options?: StopOptions): Promise<void> {
    return new Promise((resolve) => {
      readStopOptions(this.name, options);
      this.stopped = true;
      this.blocked.refuseAll();
      this.readers.end();
      this.warning.flush();
      resolve();
    });
  }

  /** Stops the buffer at the end of an `await using` block. */
  [asyncDispose](): Promise<void> {
    return this.stop();
  }

  private refuse(item: T): false {
    if (this.stopped || this.blocks) {
      this.rejected += 1;
      if (this.stopped) throw new BufferClosedError(this.name, 'it takes no more events');
      return false;
    }
    this.turnedAway += 1;
    this.warning.add(1);
    if (this.drops.isHeard) this.drops.emit({ buffer: this.name, item, reason: 'dropNewest' });
    return false;
  }

  private overwriteAloud(event: T): true {
    const item = this.slots.at(this.slots.oldest);
    this.slots.put(event);
    this.announce(event);
    this.drops.emit({ buffer: this.name, item, reason: 'dropOldest' });
    return true;
  }

  private admitBlocked(): void {
    if (this.blocked.size === 0) return;
    const events = this.blocked.admit(this.capacity - this.slots.size);
    // All are stored before a listener runs, which could otherwise take their room.
    for (const event of events) this.slots.put(event);
    for (const event of events) this.announce(event);
  }

  private announce(item: T): void {
    this.readers.notify();
    if (this.writes.isHeard) this.writes.emit({ buffer: this.name, item });
  }
}
