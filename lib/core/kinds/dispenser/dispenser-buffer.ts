import type { BufferState, StopResult } from '../../model/buffer-stats.js';
import { BufferClosedError, invalidArgument } from '../../model/errors/errors.js';
import type { BufferEventName, BufferListener } from '../../model/buffer-events.js';
import { readStopOptions, type StopOptions } from '../../options/call-options.js';
import type { DeadLetter } from '../../model/dead-letter.js';
import { asyncDispose } from '../../runtime/async-dispose.js';
import { Deadline } from '../../runtime/deadline.js';
import { detached } from '../../runtime/detached.js';
import { Runtime } from '../../runtime/runtime.js';
import { checkCount, collect } from '../../write/arguments.js';
import { Backlog } from './backlog.js';
import { DemandStream } from './demand-stream.js';
import { Dispatcher } from './dispatcher.js';
import {
  type DispenserOptions,
  type DispenserSettings,
  readDispenserOptions,
  readStreamOptions,
  readSubscribeOptions,
  type StreamOptions,
  type SubscribeOptions,
} from './dispenser-options.js';
import type { DispenserStats } from './dispenser-stats.js';
import { Intake } from './intake.js';
import { Leftovers } from './leftovers.js';
import { type DispenserHandler, type DispenserSubscription, Subscriber } from './subscriber.js';

const DEFAULT_STOP_TIMEOUT_MS = 60_000;

/** Hands each event to exactly one subscriber, and only as fast as subscribers ask. */
export class DispenserBuffer<T = unknown> {
  readonly name: string;
  readonly type = 'dispenser';
  private state: BufferState = 'running';
  private stopping: Promise<StopResult<T>> | undefined;
  private readonly settings: DispenserSettings<T>;
  private readonly runtime: Runtime;
  private readonly deadline: Deadline;
  private readonly backlog: Backlog<T>;
  private readonly dispatcher: Dispatcher<T>;
  private readonly intake: Intake<T>;
  private readonly leftovers: Leftovers<T>;

  constructor(options?: DispenserOptions<T>) {
    const settings = (this.settings = readDispenserOptions(options));
    const runtime = (this.runtime = new Runtime(settings));
    this.name = runtime.name;
    this.deadline = new Deadline(runtime.clock);
    this.backlog = new Backlog(runtime.clock);
    this.leftovers = new Leftovers(runtime, settings.onDeadLetter);
    this.dispatcher = new Dispatcher(runtime, settings, this.backlog, () => {
      void this.leftovers.report(this.dispatcher.takeAll(), Promise.resolve());
    });
    this.intake = new Intake(runtime, settings, this.backlog, this.dispatcher);
  }

  /** Resolves at once: a Dispenser has nothing to open. */
  ready(): Promise<void> {
    return Promise.resolve();
  }

  /** Adds events, and returns how many were dropped. A call that throws has added none. */
  append(events: Iterable<T>): number {
    const list = Array.isArray(events) ? (events as T[]) : this.collect(events);
    if (this.state === 'running') return this.intake.admit(list);
    this.intake.rejected += list.length;
    throw new BufferClosedError(this.name, 'it takes no more events');
  }

  /** Adds a subscriber, which gets nothing until it asks. */
  subscribe(handler: DispenserHandler<T>, options?: SubscribeOptions): DispenserSubscription {
    const { name } = this;
    if (typeof handler !== 'function') {
      throw invalidArgument(name, 'a handler must be a function', handler);
    }
    const checked = readSubscribeOptions(name, options);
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
    const { demand = this.settings.batchSize, signal } = readStreamOptions(this.name, options);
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
    const { intake, backlog, leftovers } = this;
    const { deliveries, subscribers } = this.dispatcher;
    const demands = [...subscribers].map(({ demand }) => demand).filter((demand) => demand > 0);
    const oldestAt = Math.min(backlog.oldestAt, deliveries.oldestAt);
    return {
      name: this.name,
      type: this.type,
      state: this.state,
      written: intake.written,
      size: backlog.size,
      inFlight: deliveries.inFlight,
      processed: deliveries.processed,
      dropped: intake.dropped,
      deadLettered: leftovers.deadLettered,
      rejected: intake.rejected,
      parked: leftovers.parked.length,
      capacity: this.settings.capacity,
      full: intake.room === 0 && this.settings.overflow !== 'dropOldest',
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

  private collect(events: Iterable<T>): T[] {
    const { capacity, overflow } = this.settings;
    // Reading past what could ever fit would never end for an endless iterable.
    return collect(this.name, 'append', events, overflow === 'reject' ? capacity + 1 : Infinity);
  }

  private async shutDown(): Promise<StopResult<T>> {
    const { dispatcher, deadline } = this;
    const processedBefore = dispatcher.deliveries.processed;
    this.state = 'stopping';
    await dispatcher.drain(deadline.passed);
    for (const subscriber of dispatcher.subscribers) subscriber.close();
    const undelivered = dispatcher.takeAll();
    await this.leftovers.report(undelivered, deadline.passed);
    deadline.pass();
    this.intake.warning.flush();
    this.state = 'stopped';
    const processed = dispatcher.deliveries.processed - processedBefore;
    return { processed, deadLettered: undelivered.length, undelivered };
  }
}
