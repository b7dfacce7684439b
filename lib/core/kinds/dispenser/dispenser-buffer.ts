import type { Timer } from '../../../flow/clock/clock.js';
import { BufferOptionsError } from '../../../flow/errors/buffer-options.error.js';
import { checkOptions } from '../../../flow/options/check-options.js';
import {
  abortSignal,
  callback,
  duration,
  flag,
  integer,
  type Numeric,
  oneOf,
} from '../../../flow/options/checks.js';
import type { BufferEventName, BufferListener } from '../../model/buffer-events.js';
import type { BufferState, LedgerStats, StopResult } from '../../model/buffer-stats.js';
import type { DeadLetter, DeadLetterHandler } from '../../model/dead-letter.js';
import {
  BufferClosedError,
  BufferFullError,
  invalidArgument,
  label,
} from '../../model/errors/errors.js';
import { Ledger } from '../../model/ledger.js';
import { letterId, ParkingNames } from '../../model/letter-id.js';
import type { Overflow } from '../../options/buffer-options.js';
import {
  type LetterPageOptions,
  readLetterPage,
  readStopOptions,
  type StopOptions,
} from '../../options/call-options.js';
import { plural } from '../../runtime/buffer-log.js';
import { Deadline } from '../../runtime/deadline.js';
import { describeError } from '../../runtime/describe-error.js';
import { detached } from '../../runtime/detached.js';
import type { Topic } from '../../runtime/event-hub.js';
import {
  asyncDispose,
  commonChecks,
  type CommonOptions,
  ownerOf,
  Runtime,
} from '../../runtime/runtime.js';
import { HeapLimit } from '../../write/heap-limit.js';
import { Drops } from '../../write/overflow.js';
import { checkCount, partSize, readParts } from '../../write/prepare.js';
import { Backlog, eventsOf } from './backlog.js';
import {
  DemandStream,
  Dispatcher,
  type DispenserHandler,
  type DispenserSubscription,
  type Sharing,
  type SubscribeOptions,
  Subscriber,
} from './dispatcher.js';

/** The options of a `DispenserBuffer`. */
export interface DispenserOptions<T = unknown> extends CommonOptions {
  /** The most events held: waiting and with a subscriber. Default 1,000,000. */
  capacity?: Numeric;
  /** Count as full while the events held keep the heap above 85% of its limit. Default true. */
  heapLimit?: boolean;
  /** Default `'reject'`, which throws `BufferFullError`. */
  overflow?: Overflow;
  /**
   * `'even'` (default) shares events equally; `'greedy'` fills one demand at a time. Ties go round
   * in turn.
   */
  strategy?: 'even' | 'greedy';
  /** Nothing goes out until this many events wait, or `maxDelayMs` has passed. Default 1. */
  batchSize?: Numeric;
  /** The longest an event waits for `batchSize`. Default 5000; `Infinity`: until the stop. */
  maxDelayMs?: Numeric;
  /** Takes what is left at the stop. Without it, the letters are parked and an error is logged. */
  onDeadLetter?: DeadLetterHandler<T>;
}

/** The options of `stream`. */
export interface StreamOptions {
  /** The most events for one turn of the loop; may be `Infinity`. Default `batchSize`. */
  demand?: Numeric;
  /** Ends the loop, without an error, when it aborts. */
  signal?: AbortSignal;
}

/**
 * The figures of a Dispenser. At any moment,
 * `written = size + inFlight + processed + dropped + deadLettered`.
 */
export interface DispenserStats extends LedgerStats {
  readonly name: string;
  readonly type: 'dispenser';
  readonly state: BufferState;
  readonly capacity: number;
  /** Whether a new event would be turned away. Under `'dropOldest'`, only the heap does that. */
  readonly full: boolean;
  /** No event without an outcome is older than this; 0 if there is none. */
  readonly oldestAgeMs: number;
  /** The same as `size`. */
  readonly buffered: number;
  /** Subscribers that have demand. */
  readonly subscribed: number;
  /** Events asked for and not yet handed out, over all subscribers. */
  readonly demand: number;
}

interface Settings<T> extends CommonOptions, Sharing {
  readonly capacity: number;
  readonly heapLimit: boolean;
  readonly overflow: Overflow;
  readonly onDeadLetter?: DeadLetterHandler<T>;
}

const DEFAULT_STOP_TIMEOUT_MS = 60_000;
/** The least time that `onDeadLetter` gets, even when the drain has used up the deadline. */
const GRACE_MS = 1000;

const DEFAULTS = {
  capacity: 1_000_000,
  heapLimit: true,
  overflow: 'reject',
  strategy: 'even',
  batchSize: 1,
  maxDelayMs: 5000,
} as const;

function readDispenserOptions<T>(options?: DispenserOptions<T>): Settings<T> {
  const owner = ownerOf(options);
  const given = checkOptions(owner, options, {
    ...commonChecks,
    capacity: integer(),
    heapLimit: flag,
    overflow: oneOf('reject', 'dropNewest', 'dropOldest'),
    strategy: oneOf('even', 'greedy'),
    batchSize: integer(),
    maxDelayMs: duration({ min: 0, infinite: true }),
    onDeadLetter: callback<DeadLetterHandler<T>>(),
  });
  const settings = { ...DEFAULTS, ...given };
  if (settings.batchSize > settings.capacity) {
    const rule = `must not exceed capacity (${settings.capacity})`;
    throw new BufferOptionsError(owner, 'batchSize', rule, settings.batchSize);
  }
  return settings;
}

const subscribeChecks = {
  signal: abortSignal,
  onError: callback<SubscribeOptions['onError']>(),
};
const streamChecks = { signal: abortSignal, demand: integer({ infinite: true }) };

/** Hands each event to exactly one subscriber, and only as fast as subscribers ask. */
export class DispenserBuffer<T = unknown> {
  readonly name: string;
  readonly type = 'dispenser';
  private state: BufferState = 'running';
  private stopping: Promise<StopResult<T>> | undefined;
  private readonly parkings = new ParkingNames();
  private parked: readonly DeadLetter<T>[] = [];
  /** While fewer events than this are held, an append need not ask the heap. */
  private steadyBelow = 0;
  private readonly ledger = new Ledger(() => this.updateHeap());
  private readonly settings: Settings<T>;
  private readonly runtime: Runtime;
  private readonly deadline: Deadline;
  private readonly backlog: Backlog<T>;
  private readonly dispatcher: Dispatcher<T>;
  private readonly heap: HeapLimit | undefined;
  private readonly drops: Record<'capacity' | 'heap', Drops>;
  private readonly writes: Topic<'write'>;

  constructor(options?: DispenserOptions<T>) {
    const settings = (this.settings = readDispenserOptions(options));
    const runtime = (this.runtime = new Runtime(settings));
    this.name = runtime.name;
    this.deadline = new Deadline(runtime.clock);
    this.backlog = new Backlog(runtime.clock);
    this.dispatcher = new Dispatcher(runtime, settings, this.ledger, this.backlog, () => {
      void this.giveUp(this.dispatcher.takeAll(), Promise.resolve());
    });
    this.heap = settings.heapLimit ? this.limitHeap() : undefined;
    const drops = (cause: string): Drops =>
      new Drops(runtime, 'event', `${cause} and overflow is '${settings.overflow}'`);
    this.drops = {
      capacity: drops(`capacity (${settings.capacity}) is reached`),
      heap: drops('the heap is nearly full'),
    };
    this.writes = runtime.events.topics.write;
  }

  /** Resolves at once: a Dispenser has nothing to open. */
  ready(): Promise<void> {
    return Promise.resolve();
  }

  /** Adds events, and returns how many were dropped. A call that throws has added none. */
  append(events: Iterable<T>): number {
    if (Array.isArray(events)) return this.admit(events as T[]);
    const { capacity, overflow } = this.settings;
    // One more than can ever fit is enough to refuse an endless iterable.
    const size = overflow === 'reject' ? capacity + 1 : partSize(capacity);
    let dropped = 0;
    for (const part of readParts(this.name, 'append', events, size)) dropped += this.admit(part);
    return dropped;
  }

  /** Adds a subscriber, which gets nothing until it asks. */
  subscribe(handler: DispenserHandler<T>, options?: SubscribeOptions): DispenserSubscription {
    const { name } = this;
    if (typeof handler !== 'function') {
      throw invalidArgument(name, 'a handler must be a function', handler);
    }
    const checked = checkOptions(label(name), options, subscribeChecks);
    if (this.state !== 'running') throw new BufferClosedError(name, 'it takes no more subscribers');
    const subscriber = new Subscriber(this.runtime, this.dispatcher, handler, checked);
    subscriber.open();
    return {
      get closed() {
        return subscriber.closed;
      },
      ask(count) {
        checkCount(name, 'a demand', count);
        subscriber.ask(count);
      },
      unsubscribe: subscriber.close,
    };
  }

  /**
   * Events for a `for await` loop, which asks only when it comes round and ends at the stop.
   * What a turn was given is its own, even if it breaks or throws.
   */
  stream(options?: StreamOptions): AsyncIterableIterator<T[]> {
    const given = checkOptions(label(this.name), options, streamChecks);
    const { demand = this.settings.batchSize, signal } = given;
    const stream = new DemandStream(this.runtime, this.dispatcher, demand, signal);
    if (this.state === 'running') stream.subscriber.open();
    else stream.subscriber.close();
    return stream;
  }

  /** @internal For how much longer a subscriber whose demand is spent may be at work. */
  get askAgainMs(): number {
    return this.dispatcher.askAgainMs;
  }

  /** Events that wait, not those with a subscriber. */
  size(): number {
    return this.backlog.size;
  }

  stats(): DispenserStats {
    const { backlog } = this;
    const { oldestAt, subscribers } = this.dispatcher;
    const demands = [...subscribers].map(({ demand }) => demand).filter((demand) => demand > 0);
    return {
      name: this.name,
      type: this.type,
      state: this.state,
      ...this.ledger.figures(),
      size: backlog.size,
      capacity: this.settings.capacity,
      full: this.room === 0 && this.overflowRule !== 'dropOldest',
      oldestAgeMs: Math.max(0, this.runtime.clock.now() - oldestAt),
      buffered: backlog.size,
      subscribed: demands.length,
      demand: demands.reduce((sum, demand) => sum + demand, 0),
    };
  }

  /** The letters that no `onDeadLetter` took. */
  deadLetters(options?: LetterPageOptions): Promise<DeadLetter<T>[]> {
    return new Promise((resolve) => {
      const { limit, after = '' } = readLetterPage(this.name, options);
      resolve(this.parked.filter(({ id }) => id! > after).slice(0, limit));
    });
  }

  /** Listens to `write`, `drop` or `deadLetter`, until the returned function is called. */
  on<E extends BufferEventName>(event: E, listener: BufferListener<E>): () => void {
    return this.runtime.events.on(event, listener);
  }

  /**
   * Refuses new events, and serves subscribers for as long as they are busy or ask, up to
   * `timeoutMs` (default 60,000). One that has used up its demand gets a second to ask again, or
   * more if it has been slower before. What is left is dead-lettered and handed back. A later call
   * shares the result, and can only bring the deadline forward.
   */
  async stop(options?: StopOptions): Promise<StopResult<T>> {
    this.deadline.limit(readStopOptions(this.name, options) ?? DEFAULT_STOP_TIMEOUT_MS);
    return (this.stopping ??= detached(() => this.shutDown()));
  }

  /** Stops the buffer at the end of an `await using` block. */
  async [asyncDispose](): Promise<void> {
    await this.stop();
  }

  /** A Dispenser from which nobody takes is judged as a paused Queue is. */
  private limitHeap(): HeapLimit {
    const { runtime, ledger, dispatcher } = this;
    return new HeapLimit(runtime, ledger, {
      stores: () => [this.backlog],
      isPaused: () => dispatcher.isStill,
    });
  }

  private updateHeap(): void {
    this.heap?.update();
    this.steadyBelow = Math.min(this.settings.capacity, this.heap?.steadyBelow ?? Infinity);
  }

  private get room(): number {
    return this.heap?.isReached ? 0 : this.settings.capacity - this.ledger.held;
  }

  /** A new event may be larger than the old one that it would replace, so a full heap drops it. */
  private get overflowRule(): Overflow {
    const { overflow } = this.settings;
    return overflow === 'dropOldest' && this.heap?.isReached ? 'dropNewest' : overflow;
  }

  /** Returns how many events were dropped. */
  private admit(events: readonly T[]): number {
    const count = events.length;
    if (this.state !== 'running') {
      this.ledger.rejected += count;
      throw new BufferClosedError(this.name, 'it takes no more events');
    }
    const isSteady = this.ledger.held + count < this.steadyBelow;
    if (!isSteady && count > this.room) return this.overflow(events, count - this.room);
    this.backlog.add(events, count);
    this.ledger.written += count;
    this.ledger.held += count;
    if (!isSteady) this.updateHeap();
    this.dispatcher.wake();
    if (this.writes.isHeard) this.announce(events.slice());
    return 0;
  }

  private overflow(events: readonly T[], excess: number): number {
    const { overflowRule: reason, ledger } = this;
    const limit = this.heap?.isReached ? 'heap' : 'capacity';
    if (reason === 'reject') {
      ledger.rejected += events.length;
      const detail =
        limit === 'heap'
          ? `it holds ${plural(ledger.held, 'undelivered event')}, and the heap is nearly full; lower capacity, or set heapLimit: false to go on`
          : `capacity (${this.settings.capacity}) leaves room for ${this.room}, not ${events.length}`;
      throw new BufferFullError(this.name, limit, detail);
    }
    const taken = reason === 'dropOldest' ? events.length : events.length - excess;
    this.backlog.add(events, taken);
    const lost =
      reason === 'dropOldest' ? eventsOf(this.backlog.take(excess)) : events.slice(taken);
    ledger.written += events.length;
    ledger.dropped += excess;
    ledger.changeHeld(events.length - excess, 0);
    this.drops[limit].add(excess);
    this.dispatcher.wake();
    if (this.writes.isHeard) this.announce(events.slice(0, taken));
    for (const item of lost) this.drops[limit].emit({ item, reason });
    return excess;
  }

  private announce(events: readonly T[]): void {
    for (const item of events) this.writes.emit({ buffer: this.name, item });
  }

  private async shutDown(): Promise<StopResult<T>> {
    const { dispatcher, deadline } = this;
    const processedBefore = this.ledger.processed;
    this.state = 'stopping';
    await dispatcher.drain(deadline);
    for (const subscriber of dispatcher.subscribers) subscriber.close();
    const undelivered = dispatcher.takeAll();
    await this.giveUp(undelivered, deadline.passed);
    deadline.pass();
    for (const drops of Object.values(this.drops)) drops.warn();
    this.runtime.log.reportAll();
    this.state = 'stopped';
    const processed = this.ledger.processed - processedBefore;
    return {
      processed,
      deadLettered: undelivered.length,
      undelivered,
      ...this.ledger.parkedIfAny(),
    };
  }

  /** Turns the events that no subscriber took into dead letters. Never rejects. */
  private async giveUp(events: readonly T[], deadline: Promise<void>): Promise<void> {
    if (events.length === 0) return;
    const { name, log } = this.runtime;
    const error = new BufferClosedError(name, 'no subscriber had finished with the event');
    const letters = events.map((item): DeadLetter<T> => {
      return { item, error, attempts: 0, partition: 0, reason: 'shutdown' };
    });
    this.ledger.deadLettered += letters.length;
    const failure = await this.handOver(letters, deadline);
    const parked = failure !== undefined;
    if (parked) {
      const [parking, at] = [this.parkings.next(), Date.now()];
      const named = letters.map((letter, n) => ({ id: letterId(parking, n), at, ...letter }));
      this.parked = this.parked.concat(named);
      this.ledger.parked = this.parked.length;
      const summary = (n: number): string =>
        `${plural(n, 'event')} left undelivered at shutdown, and ${failure}.`;
      log.error('deadLetter', summary, letters.length);
    }
    const topic = this.runtime.events.topics.deadLetter;
    if (topic.isHeard) topic.emit({ buffer: name, letters, parked });
    log.reportAll();
  }

  /** Why the handler did not take the letters, or undefined if it did. */
  private async handOver(
    letters: DeadLetter<T>[],
    deadline: Promise<void>,
  ): Promise<string | undefined> {
    const { runtime } = this;
    const handler = this.settings.onDeadLetter;
    if (handler === undefined) return 'there is no onDeadLetter';
    let grace: Timer | undefined;
    const late = new Promise<void>((resolve) => (grace = runtime.clock.setTimer(resolve, GRACE_MS)))
      .then(() => deadline)
      .then(() => 'onDeadLetter did not finish in time');
    try {
      const taking = Promise.resolve(handler(letters.map((letter) => ({ ...letter }))));
      return await Promise.race([taking.then(() => undefined), late]);
    } catch (error) {
      return `onDeadLetter did not take them (${describeError(error)})`;
    } finally {
      grace?.cancel();
    }
  }
}
