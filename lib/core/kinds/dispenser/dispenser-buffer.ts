import { checkOptions } from '../../../flow/options/check-options.js';
import type { BufferEventName, BufferListener } from '../../model/buffer-events.js';
import type { BufferState, LedgerStats, StopResult } from '../../model/buffer-stats.js';
import type { DeadLetter } from '../../model/dead-letter.js';
import { BufferClosedError, invalidArgument, label } from '../../model/errors/errors.js';
import { Ledger } from '../../model/ledger.js';
import { readStopOptions, type StopOptions } from '../../options/call-options.js';
import { Deadline } from '../../runtime/deadline.js';
import { detached } from '../../runtime/detached.js';
import { asyncDispose, Runtime } from '../../runtime/runtime.js';
import { checkCount, partSize, readParts } from '../../write/arguments.js';
import { Appender } from './appender.js';
import { Backlog } from './backlog.js';
import { DemandStream } from './demand-stream.js';
import { Dispatcher } from './dispatcher.js';
import {
  type DispenserOptions,
  type DispenserSettings,
  readDispenserOptions,
  streamChecks,
  subscribeChecks,
  type StreamOptions,
  type SubscribeOptions,
} from './dispenser-options.js';
import { Leftovers } from './leftovers.js';
import { type DispenserHandler, type DispenserSubscription, Subscriber } from './subscriber.js';

const DEFAULT_STOP_TIMEOUT_MS = 60_000;

/**
 * The figures of a Dispenser. At any moment,
 * `written = size + inFlight + processed + dropped + deadLettered`.
 */
export interface DispenserStats extends LedgerStats {
  readonly name: string;
  readonly type: 'dispenser';
  readonly state: BufferState;
  readonly capacity: number;
  /** Whether a new event would be turned away. Never true under `'dropOldest'`. */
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

/** Hands each event to exactly one subscriber, and only as fast as subscribers ask. */
export class DispenserBuffer<T = unknown> {
  readonly name: string;
  readonly type = 'dispenser';
  private state: BufferState = 'running';
  private stopping: Promise<StopResult<T>> | undefined;
  private readonly ledger = new Ledger();
  private readonly settings: DispenserSettings<T>;
  private readonly runtime: Runtime;
  private readonly deadline: Deadline;
  private readonly backlog: Backlog<T>;
  private readonly dispatcher: Dispatcher<T>;
  private readonly appender: Appender<T>;
  private readonly leftovers: Leftovers<T>;

  constructor(options?: DispenserOptions<T>) {
    const settings = (this.settings = readDispenserOptions(options));
    const runtime = (this.runtime = new Runtime(settings));
    this.name = runtime.name;
    this.deadline = new Deadline(runtime.clock);
    this.backlog = new Backlog(runtime.clock);
    this.leftovers = new Leftovers(runtime, this.ledger, settings.onDeadLetter);
    this.dispatcher = new Dispatcher(runtime, settings, this.ledger, this.backlog, () => {
      void this.leftovers.report(this.dispatcher.takeAll(), Promise.resolve());
    });
    this.appender = new Appender(runtime, settings, this.ledger, this.backlog, this.dispatcher);
  }

  /** Resolves at once: a Dispenser has nothing to open. */
  ready(): Promise<void> {
    return Promise.resolve();
  }

  /** Adds events, and returns how many were dropped. A call that throws has added none. */
  append(events: Iterable<T>): number {
    if (Array.isArray(events)) return this.appendList(events as T[]);
    const { capacity, overflow } = this.settings;
    // One more than can ever fit is enough to refuse an endless iterable.
    const size = overflow === 'reject' ? capacity + 1 : partSize(capacity);
    let dropped = 0;
    for (const part of readParts(this.name, 'append', events, size))
      dropped += this.appendList(part);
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

  /** Events that wait, not those with a subscriber. */
  size(): number {
    return this.backlog.size;
  }

  stats(): DispenserStats {
    const { appender, backlog } = this;
    const { deliveries, subscribers } = this.dispatcher;
    const demands = [...subscribers].map(({ demand }) => demand).filter((demand) => demand > 0);
    const oldestAt = Math.min(backlog.oldestAt, deliveries.oldestAt);
    return {
      name: this.name,
      type: this.type,
      state: this.state,
      ...this.ledger.figures(),
      size: backlog.size,
      capacity: this.settings.capacity,
      full: appender.room === 0 && this.settings.overflow !== 'dropOldest',
      oldestAgeMs: Math.max(0, this.runtime.clock.now() - oldestAt),
      buffered: backlog.size,
      subscribed: demands.length,
      demand: demands.reduce((sum, demand) => sum + demand, 0),
    };
  }

  /** The letters that no `onDeadLetter` took. */
  deadLetters(): Promise<DeadLetter<T>[]> {
    return Promise.resolve([...this.leftovers.parked]);
  }

  /** Listens to `write`, `drop` or `deadLetter`, until the returned function is called. */
  on<E extends BufferEventName>(event: E, listener: BufferListener<E>): () => void {
    return this.runtime.events.on(event, listener);
  }

  /**
   * Refuses new events, and serves subscribers for as long as they are busy or ask, up to
   * `timeoutMs` (default 60,000). What is left is dead-lettered and handed back. A later call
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

  private appendList(events: readonly T[]): number {
    if (this.state === 'running') return this.appender.admit(events);
    this.ledger.rejected += events.length;
    throw new BufferClosedError(this.name, 'it takes no more events');
  }

  private async shutDown(): Promise<StopResult<T>> {
    const { dispatcher, deadline } = this;
    const processedBefore = this.ledger.processed;
    this.state = 'stopping';
    await dispatcher.drain(deadline.passed);
    for (const subscriber of dispatcher.subscribers) subscriber.close();
    const undelivered = dispatcher.takeAll();
    await this.leftovers.report(undelivered, deadline.passed);
    deadline.pass();
    this.appender.drops.warn();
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
}
