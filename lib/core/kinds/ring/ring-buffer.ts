import { BufferOptionsError } from '../../../flow/errors/buffer-options.error.js';
import { type Check, checkOptions } from '../../../flow/options/check-options.js';
import {
  abortSignal,
  duration,
  integer,
  type Numeric,
  oneOf,
} from '../../../flow/options/checks.js';
import type { BufferEventName, BufferListener } from '../../model/buffer-events.js';
import type { BufferState } from '../../model/buffer-stats.js';
import { BufferClosedError, invalidArgument, label } from '../../model/errors/errors.js';
import { Ledger } from '../../model/ledger.js';
import {
  DEFAULT_WRITE_TIMEOUT_MS,
  readStopOptions,
  type StopOptions,
} from '../../options/call-options.js';
import type { Topic } from '../../runtime/event-hub.js';
import { throwIfAborted } from '../../runtime/patience.js';
import {
  asyncDispose,
  commonChecks,
  type CommonOptions,
  ownerOf,
  Runtime,
} from '../../runtime/runtime.js';
import { TurnTaking } from '../../runtime/turn-taking.js';
import { Drops } from '../../write/overflow.js';
import { WaitingWriters } from '../../write/room.js';
import {
  Cursor,
  Readers,
  type RingBatch,
  type RingEntry,
  type RingReader,
  Slots,
} from './readers.js';

/** The options of a `RingBuffer`. */
export interface RingOptions extends CommonOptions {
  /** How many events it keeps: a power of two, up to 16,777,216. Default 1024. */
  capacity?: Numeric;
  /**
   * What a write does when every slot is taken. `'dropOldest'` (default) overwrites. Under
   * `'dropNewest'` and `'block'`, an event stays until every open reader has read it.
   */
  overflow?: 'dropOldest' | 'dropNewest' | 'block';
  /** The most `writeAsync` calls that wait for room. Default 10,000. */
  maxWaiters?: Numeric;
}

/** The options of `writeAsync`. */
export interface RingWriteOptions {
  /** Bounds the wait for room; may be `Infinity`. Default 5000. */
  timeoutMs?: Numeric;
  /** Ends the wait for room. */
  signal?: AbortSignal;
}

/** The options of `reader`. */
export interface RingReaderOptions {
  /** Closes the reader when it aborts, which ends its loop without an error. */
  signal?: AbortSignal;
}

/** The figures of a Ring. At any moment, `written = size + consumed + removed + dropped`. */
export interface RingStats {
  readonly name: string;
  readonly type: 'ring';
  readonly state: BufferState;
  /** Events that were stored, or dropped by `'dropNewest'`. */
  readonly written: number;
  /** Events that can be read. */
  readonly size: number;
  /** Events freed because every open reader had read them. Always 0 under `'dropOldest'`. */
  readonly consumed: number;
  /** Events taken out by `clear`. */
  readonly removed: number;
  /** Events overwritten, whether read or not, or turned away by `'dropNewest'`. */
  readonly dropped: number;
  /** Writes refused by `'block'` or the stop. They are not among `written`. */
  readonly rejected: number;
  readonly capacity: number;
  /** Whether a new event would be turned away or wait. Never true under `'dropOldest'`. */
  readonly full: boolean;
  /** The position of the oldest event; `writePosition` if there is none. */
  readonly readPosition: number;
  /** The position that the next event will get. */
  readonly writePosition: number;
  /** The same as `size`. */
  readonly available: number;
  /** Events that were stored. */
  readonly writes: number;
  /** Events that were read, summed over all readers. */
  readonly reads: number;
  /** `size / capacity`, from 0 to 1. */
  readonly utilization: number;
  /** Open readers. */
  readonly readers: number;
  /** `writeAsync` calls that wait for room. */
  readonly waiters: number;
}

// V8 stores a much longer preallocated array as a hash table.
const MAX_CAPACITY = 2 ** 24;
const DEFAULTS = { capacity: 1024, overflow: 'dropOldest', maxWaiters: 10_000 } as const;

const powerOfTwo: Check<number> = (value, owner, option) => {
  const n = integer({ max: MAX_CAPACITY })(value, owner, option);
  if ((n & (n - 1)) === 0) return n;
  const above = 2 ** Math.ceil(Math.log2(n));
  const rule = `must be a power of two, such as ${above / 2} or ${above}`;
  throw new BufferOptionsError(owner, option, rule, value);
};

const ringChecks = {
  ...commonChecks,
  capacity: powerOfTwo,
  overflow: oneOf('dropOldest', 'dropNewest', 'block'),
  maxWaiters: integer({ min: 0 }),
};
const writeChecks = { timeoutMs: duration({ min: 0, infinite: true }), signal: abortSignal };

/** Keeps recent events in fixed memory, for any number of readers to read by position. */
export class RingBuffer<T = unknown> {
  readonly name: string;
  readonly type = 'ring';
  readonly capacity: number;
  private stopped = false;
  /** Only what positions cannot tell: `dropped` leaves out what was overwritten. */
  private readonly ledger = new Ledger();
  /** Blocked writes that have just been stored, and are not announced yet. */
  private readonly admitted: T[] = [];
  private readonly laps: boolean;
  private readonly blocks: boolean;
  private readonly runtime: Runtime;
  private readonly slots: Slots<T>;
  private readonly readers: Readers<T>;
  private readonly blocked: WaitingWriters;
  private readonly writes: Topic<'write'>;
  private readonly drops: Drops;
  private readonly skipped: Drops;
  private readonly turns: TurnTaking;

  constructor(options?: RingOptions) {
    const settings = { ...DEFAULTS, ...checkOptions(ownerOf(options), options, ringChecks) };
    const runtime = (this.runtime = new Runtime(settings));
    this.name = runtime.name;
    this.capacity = settings.capacity;
    this.laps = settings.overflow === 'dropOldest';
    this.blocks = settings.overflow === 'block';
    this.slots = new Slots(this.name, this.capacity);
    this.readers = new Readers(this.slots, runtime.clock, !this.laps, () => this.admitBlocked());
    this.blocked = new WaitingWriters(runtime, settings, this.ledger);
    const cause = `capacity (${this.capacity}) is reached and overflow is 'dropNewest'`;
    this.drops = new Drops(runtime, 'event', cause);
    this.skipped = new Drops(runtime, 'event', 'it is full, and every open reader began past them');
    this.turns = new TurnTaking(runtime.clock);
    this.writes = runtime.events.topics.write;
  }

  /** Resolves at once: a Ring has nothing to open. */
  ready(): Promise<void> {
    return Promise.resolve();
  }

  /** Stores an event. False if there is no room, under `'dropNewest'` or `'block'`. */
  write(event: T): boolean {
    const { slots } = this;
    if (this.stopped || (!this.laps && slots.isFull && !this.dropSkipped()))
      return this.refuse(event);
    if (this.drops.event.isHeard && slots.isFull) return this.overwriteAloud(event);
    slots.put(event);
    this.announce(event);
    return true;
  }

  /** As `write`, but under `'block'` it waits for room. A write that gave up never lands later. */
  async writeAsync(event: T, options?: RingWriteOptions): Promise<boolean> {
    const given = checkOptions(label(this.name), options, writeChecks);
    const patience = { timeoutMs: DEFAULT_WRITE_TIMEOUT_MS, ...given };
    const { slots, blocked } = this;
    const mustWait = !this.stopped && this.blocks && this.isFull;
    try {
      throwIfAborted(this.name, 'room', patience.signal);
      if (mustWait) blocked.assertHasPlace();
    } catch (error) {
      this.ledger.rejected += 1;
      throw error;
    }
    if (!mustWait) {
      const isStored = this.write(event);
      return this.turns.pause()?.then(() => isStored) ?? isStored;
    }
    return new Promise((resolve, reject) => {
      const put = (): void => (slots.put(event), this.admitted.push(event), resolve(true));
      blocked.join({
        patience,
        tryFit: () => (slots.isFull && !this.dropSkipped() ? undefined : put),
        reject,
      });
    });
  }

  /** The event at `position`, or the oldest if that is gone; undefined if there is none yet. */
  read(position = 0): RingEntry<T> | undefined {
    return this.slots.read(position);
  }

  /**
   * Up to `count` events from `position`; by default, all. Reading by position frees no room.
   * `position` must be a whole number from 0 to `writePosition`.
   */
  readBatch(position = 0, count = Infinity): RingBatch<T> {
    return this.slots.readBatch(position, count);
  }

  /** Opens a reader at `position`; by default, at the oldest event. */
  reader(position?: number, options?: RingReaderOptions): RingReader<T> {
    if (position !== undefined) this.slots.resume(position);
    const { signal } = checkOptions(label(this.name), options, { signal: abortSignal });
    const start = position ?? this.slots.oldest;
    return new Cursor(this.runtime, this.slots, this.readers, start, signal);
  }

  /** Events that can be read. */
  size(): number {
    return this.slots.size;
  }

  /** Removes and returns all events. Positions go on counting, so readers learn what they missed. */
  clear(): T[];
  clear(options?: unknown): T[] {
    if (options !== undefined)
      throw invalidArgument(
        this.name,
        'clear() removes all events, and takes no argument',
        options,
      );
    const events = this.slots.copy(this.slots.oldest, this.slots.next);
    this.slots.free(this.slots.next);
    this.ledger.removed += events.length;
    this.admitBlocked();
    return events;
  }

  stats(): RingStats {
    const { size, oldest, next, reads } = this.slots;
    const { consumed } = this.readers;
    const overwritten = oldest - consumed - this.ledger.removed;
    return {
      name: this.name,
      type: this.type,
      state: this.stopped ? 'stopped' : 'running',
      written: next + this.ledger.dropped,
      size,
      consumed,
      removed: this.ledger.removed,
      dropped: overwritten + this.ledger.dropped,
      rejected: this.ledger.rejected,
      capacity: this.capacity,
      full: this.isFull,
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
      this.blocked.refuseAll(
        () => new BufferClosedError(this.name, 'it stopped before there was room'),
      );
      this.readers.end();
      this.drops.warn();
      this.skipped.warn();
      this.runtime.log.reportAll();
      resolve();
    });
  }

  /** Stops the buffer at the end of an `await using` block. */
  [asyncDispose](): Promise<void> {
    return this.stop();
  }

  private get isFull(): boolean {
    return !this.laps && this.slots.isFull && !this.readers.haveSkippedOldest;
  }

  /** An event that no open reader will read stays for a later one, but only until room is needed. */
  private dropSkipped(): boolean {
    const { slots } = this;
    while (slots.isFull && this.readers.haveSkippedOldest) {
      const item = slots.at(slots.oldest);
      slots.free(slots.oldest + 1);
      this.readers.freeRead();
      this.skipped.add(1);
      this.skipped.emit({ item, reason: 'dropOldest' });
    }
    return !slots.isFull && !this.stopped;
  }

  private refuse(item: T): false {
    if (this.stopped || this.blocks) {
      this.ledger.rejected += 1;
      if (this.stopped) throw new BufferClosedError(this.name, 'it takes no more events');
      return false;
    }
    this.ledger.dropped += 1;
    this.drops.add(1);
    this.drops.emit({ item, reason: 'dropNewest' });
    return false;
  }

  private overwriteAloud(event: T): true {
    const item = this.slots.at(this.slots.oldest);
    this.slots.put(event);
    this.announce(event);
    this.drops.emit({ item, reason: 'dropOldest' });
    return true;
  }

  private admitBlocked(): void {
    if (this.blocked.size === 0) return;
    // All are stored before a listener runs, which could otherwise take their room.
    this.blocked.admit();
    for (const event of this.admitted.splice(0)) this.announce(event);
  }

  private announce(item: T): void {
    this.readers.notify();
    if (this.writes.isHeard) this.writes.emit({ buffer: this.name, item });
  }
}
