// `pushFrom`: two loops, with the messages that are read and not yet reported in a line between them.
//
//   source ─▶ read ─▶ map ─▶ the Queue ─▶ an outcome for each item, in any order
//               └───▶ the line, in the source's order ─▶ report its settled front ─▶ onDone
//
// A message follows its item's record, and is not counted as a write that waits for its lane: a
// source may yet bring the items that tell a bad one from a bad sink. Once it has ended, a flush waits.
import { isThenable } from '../../../flow/guard/guard.js';
import { RateLimitedError } from '../../../flow/index.js';
import { checkOptions } from '../../../flow/options/check-options.js';
import { abortSignal, callback, oneOf } from '../../../flow/options/checks.js';
import type { Engine } from '../../engine/engine.js';
import {
  BufferClosedError,
  BufferFullError,
  BufferInputError,
  ItemNotProcessedError,
  ItemsFailedError,
  label,
} from '../../model/errors/errors.js';
import type { ItemRecord, Waiter } from '../../model/record.js';
import { throwIfAborted, watchPatience } from '../../runtime/patience.js';
import { TurnTaking } from '../../runtime/turn-taking.js';
import { destroyIfStream } from '../chunk.js';

/** The options of `pushFrom`. `M` is what the source yields, and `T` the Queue's item. */
export interface PushFromOptions<M, T = M> {
  /** Makes a message's item. A throw fails that message alone. Default: the message itself. */
  map?: (message: M) => T | Promise<T>;
  /** Stops the reading and closes the source. What was read is still delivered and reported. */
  signal?: AbortSignal;
  /** When a message is done. Default `'processed'`, or with a transport `'durable'`. */
  until?: 'processed' | 'durable';
  /**
   * Gets the messages that are done or have failed, in the source's order and with no gap. `errors`
   * has those that failed. It is awaited, and a throw ends `pushFrom` with that error.
   */
  onDone?: (done: M[], errors: Map<M, unknown>) => unknown;
}

/** What became of the messages that `pushFrom` has reported. */
export interface PushFromResult {
  stored: number;
  failed: number;
  /** Set if an abort or a shutdown came before the whole source was reported. */
  stopped?: true;
}

/** Told of its item's record, at the write. */
export interface Follower<T> {
  follow(record: ItemRecord<T>): void;
}

/** Writes an item. Returns a promise, unless it is in the Queue already. */
type Write<T> = (item: T, follower: Follower<T>) => Promise<unknown> | undefined;

/** Reading pauses while `capacity` messages are unreported, or the nearer of these bounds. */
const UNREPORTED = { least: 1000, most: 100_000 };
/** A run is short enough to be spread into a call's arguments. */
const MAX_RUN = 10_000;
/** How long to stand back when the line for room is at `maxWaiters`. */
const LINE_IS_FULL_MS = 50;

const checks = {
  map: callback<(message: never) => unknown>(),
  signal: abortSignal,
  until: oneOf('processed', 'durable'),
  onDone: callback<(done: never, errors: never) => unknown>(),
};

export async function pushFrom<M, T>(
  engine: Engine<T>,
  write: Write<T>,
  source: Iterable<M> | AsyncIterable<M>,
  given: PushFromOptions<M, T> | undefined,
): Promise<PushFromResult> {
  const { settings, lanes, journal, runtime } = engine;
  const options = checkOptions(label(settings.name), given, checks) as PushFromOptions<M, T>;
  const { until = settings.hasTransport ? 'durable' : 'processed' } = options;
  engine.guard.assertNotPreparing();
  engine.awaited.outcomes.assertSupported({ until });
  const syncs = until === 'durable' && journal !== undefined;
  if (!syncs) lanes.assertStarted('pushFrom()');
  const feed = new Feed(engine, write, new Source(settings.name, source), options, syncs);
  return runtime.drain.include(feed.run());
}

/** An iterable of either kind, which can be closed while it is waited for. */
class Source<M> {
  readonly iterator: Iterator<M> | AsyncIterator<M>;
  readonly isAsync: boolean;
  isAwaited = false;
  hasEnded = false;

  constructor(
    buffer: string,
    private readonly given: Iterable<M> | AsyncIterable<M>,
  ) {
    // A string is iterable, but whoever passes one means a file's name or a single item.
    const source = (typeof given === 'object' ? given : null) as Partial<
      Iterable<M> & AsyncIterable<M>
    > | null;
    const open = source?.[Symbol.asyncIterator] ?? source?.[Symbol.iterator];
    if (typeof open !== 'function') {
      const found = given === null ? 'null' : `a value of type ${typeof given}`;
      const detail = `pushFrom takes an iterable, an async iterable or a stream; got ${found}`;
      throw new BufferInputError('BUFFER_INVALID_ARGUMENT', buffer, detail);
    }
    this.isAsync = open === source![Symbol.asyncIterator];
    this.iterator = (open as () => Iterator<M> | AsyncIterator<M>).call(source);
  }

  /** It never rejects, since what stopped the reading is the error to tell. */
  async close(): Promise<void> {
    if (this.hasEnded) return;
    const closed = (async () => this.iterator.return?.())().catch(() => undefined);
    destroyIfStream(this.given);
    // A generator that is waited for closes only once it has its next message.
    if (!this.isAwaited) await closed;
  }
}

/** Lets one loop sleep until the other, or an outcome, wakes it. */
class Sleeper {
  private resume: (() => void) | undefined = undefined;

  sleep(): Promise<void> {
    return new Promise((resolve) => (this.resume = resolve));
  }

  wake(): void {
    this.resume?.();
    this.resume = undefined;
  }
}

/** A message in the line. One that is `'undelivered'` ends the reports. */
class Slot<M, T> implements Follower<T>, Waiter {
  state: 'open' | 'stored' | 'failed' | 'undelivered' = 'open';
  error: unknown = undefined;
  next: Slot<M, T> | undefined = undefined;

  constructor(
    private readonly feed: Feed<M, T>,
    readonly message: M,
  ) {}

  get onlyCounts(): boolean {
    return this.feed.options.onDone === undefined;
  }

  follow(record: ItemRecord<T>): void {
    this.feed.follow(this, record);
  }

  settle(error?: Error): void {
    this.feed.settle(this, error);
  }
}

/** One call of `pushFrom`. */
class Feed<M, T> {
  private first: Slot<M, T> | undefined = undefined;
  private last: Slot<M, T> | undefined = undefined;
  private unreported = 0;
  private readonly result = { stored: 0, failed: 0 };
  private firstError: unknown = undefined;
  /** Why it has stopped before the source's end: an abort or a shutdown. */
  private stopped: Error | undefined = undefined;
  /** What the source, `onDone` or the buffer threw. */
  private thrown: { readonly error: unknown } | undefined = undefined;
  private isReading = true;
  /** Whether the buffer has stopped, so that no further outcome can come. */
  private isOver = false;
  private readonly reader = new Sleeper();
  private readonly reporter = new Sleeper();
  /** Ends the wait for a reader that a silent source holds. */
  private leaveSource: () => void = () => {};
  private readonly runtime = this.engine.runtime;
  private readonly lanes = this.engine.lanes;

  constructor(
    private readonly engine: Engine<T>,
    private readonly write: Write<T>,
    private readonly source: Source<M>,
    readonly options: PushFromOptions<M, T>,
    /** Whether a message is done once the journal has synced, whatever becomes of its item. */
    private readonly syncs: boolean,
  ) {}

  async run(): Promise<PushFromResult> {
    const endWatch = this.watch();
    const reported = this.report();
    await new Promise<void>((resolve) => {
      this.leaveSource = resolve;
      void this.read().then(resolve);
    });
    endWatch();
    this.isReading = false;
    this.reporter.wake();
    const flush = new AbortController();
    if (!this.syncs && this.first !== undefined) void this.flush(flush.signal);
    await Promise.all([reported.then(() => flush.abort()), this.source.close()]);
    return this.conclude();
  }

  follow(slot: Slot<M, T>, record: ItemRecord<T>): void {
    if (this.syncs) return this.settle(slot, undefined);
    record.addWaiter(slot);
    // A broker may send no more until it has its acknowledgements, so no timer is waited for.
    if (this.options.onDone !== undefined) this.lanes.at(record.route).request('awaited');
  }

  settle(slot: Slot<M, T>, error: Error | undefined): void {
    if (error === undefined) return this.mark(slot, 'stored');
    // A drain also gives up on items for the sink's fault, and their letters end with the process.
    const { hasBegun, stopDeadline } = this.runtime.drain;
    const isBad = error instanceof ItemNotProcessedError && error.isBadItem === true;
    const isLeft = stopDeadline.signal.aborted || (hasBegun && !isBad);
    this.mark(slot, isLeft ? 'undelivered' : 'failed', error);
  }

  private mark(slot: Slot<M, T>, state: Slot<M, T>['state'], error?: unknown): void {
    slot.state = state;
    slot.error = error;
    if (slot === this.first) this.reporter.wake();
  }

  /** Halts at an abort or a shutdown, until the returned function is called. */
  private watch(): () => void {
    const { name, drain } = this.runtime;
    const { signal } = this.options;
    const stop = (reason: Error): void => {
      this.stopped ??= reason;
      this.halt();
    };
    const onDrain = (): void => {
      if (drain.hasBegun) stop(this.closedError());
    };
    try {
      throwIfAborted(name, 'the source', signal);
      // A buffer that has stopped, or takes no writes, is a mistake that must not pass for an end.
      this.engine.guard.check([], onDrain);
    } catch (error) {
      if (signal?.aborted) stop(error as Error);
      else this.fail(error);
    }
    const ends = [
      drain.onBegin(onDrain),
      watchPatience(this.runtime, 'the source', { signal }, stop),
    ];
    return () => ends.forEach((end) => end());
  }

  private fail(error: unknown): void {
    this.thrown ??= { error };
    this.halt();
  }

  private halt(): void {
    this.isReading = false;
    this.reader.wake();
    if (this.source.isAwaited) this.leaveSource();
  }

  private async read(): Promise<void> {
    const { source, engine } = this;
    const { iterator, isAsync } = source;
    const turns = new TurnTaking(this.runtime.clock);
    const most = Math.min(Math.max(engine.settings.capacity, UNREPORTED.least), UNREPORTED.most);
    try {
      while (this.isReading) {
        source.isAwaited = true;
        const next = iterator.next();
        const step = (isAsync ? await next : next) as IteratorResult<M>;
        source.isAwaited = false;
        if (!this.isReading) return;
        if (step.done) return void (source.hasEnded = true);
        const wait = this.take(step.value) ?? turns.pause();
        if (wait !== undefined) await wait;
        while (this.unreported >= most && this.isReading) {
          this.lanes.request('awaited');
          await this.rest(Infinity);
        }
      }
    } catch (error) {
      source.hasEnded = true;
      // Closing a source may well make it throw.
      if (this.isReading) this.fail(error);
    }
  }

  /** Returns a promise if the reading has to wait. It neither throws nor rejects. */
  private take(message: M): Promise<unknown> | undefined {
    const slot = new Slot(this, message);
    if (this.first === undefined) this.first = slot;
    else this.last!.next = slot;
    this.last = slot;
    this.unreported++;
    const { map } = this.options;
    if (map === undefined) return this.put(slot, message as unknown as T);
    try {
      const item = map(message);
      return isThenable(item) ? this.putLater(slot, item) : this.put(slot, item);
    } catch (error) {
      return void this.mark(slot, 'failed', error);
    }
  }

  private putLater(slot: Slot<M, T>, mapped: PromiseLike<unknown>): Promise<unknown> {
    return Promise.resolve(mapped).then(
      (item) => this.put(slot, item as T),
      (error) => this.mark(slot, 'failed', error),
    );
  }

  private put(slot: Slot<M, T>, item: T): Promise<unknown> | undefined {
    const written = this.write(item, slot);
    return written && this.awaitWrite(slot, item, written);
  }

  private async awaitWrite(slot: Slot<M, T>, item: T, first: Promise<unknown>): Promise<void> {
    for (let written: Promise<unknown> | undefined = first; ; written = this.write(item, slot)) {
      try {
        return void (await written);
      } catch (error) {
        const isLimited = error instanceof RateLimitedError;
        if (!isLimited && !(error instanceof BufferFullError)) return this.refuse(slot, error);
        await this.rest(isLimited ? error.retryAfterMs : LINE_IS_FULL_MS);
      }
    }
  }

  private refuse(slot: Slot<M, T>, error: unknown): void {
    if (error instanceof BufferInputError) return this.mark(slot, 'failed', error);
    this.mark(slot, 'undelivered');
    if (!(error instanceof BufferClosedError)) this.fail(error);
  }

  /** The reader sleeps until it is woken or the time is over, and keeps the process alive. */
  private async rest(timeoutMs: number): Promise<void> {
    const endWatch = watchPatience(this.runtime, 'room', { timeoutMs }, () => this.reader.wake());
    await this.reader.sleep();
    endWatch();
  }

  private async flush(signal: AbortSignal): Promise<void> {
    const { lanes } = this;
    await lanes.flushes.begin(() => lanes.all, { signal }, false).catch(() => undefined);
    this.isOver = this.runtime.drain.isStopping;
    this.reporter.wake();
  }

  private async report(): Promise<void> {
    let { onDone } = this.options;
    let hasMore = true;
    while (hasMore) {
      const { first } = this;
      if (first === undefined || first.state === 'open') {
        hasMore = first === undefined ? this.isReading : !this.isOver;
        if (hasMore) await this.reporter.sleep();
      } else if (first.state === 'undelivered') {
        return this.halt();
      } else {
        const { done, errors } = this.takeRun();
        // `onDone` is free to empty its array.
        const { length } = done;
        try {
          if (this.syncs) await this.engine.journal!.sync();
          await onDone?.(done, errors);
        } catch (error) {
          // A later run would be an offset past this one.
          onDone = undefined;
          this.fail(error);
        }
        this.unreported -= length;
        this.reader.wake();
      }
    }
  }

  private takeRun(): { done: M[]; errors: Map<M, unknown> } {
    const { result } = this;
    const done: M[] = [];
    const errors = new Map<M, unknown>();
    let slot = this.first;
    while (done.length < MAX_RUN && (slot?.state === 'stored' || slot?.state === 'failed')) {
      done.push(slot.message);
      if (slot.state === 'stored') {
        result.stored++;
      } else {
        errors.set(slot.message, slot.error);
        if (result.failed++ === 0) this.firstError = slot.error;
      }
      const { next } = slot;
      // Or one that has grown old would keep all after it alive until a full collection.
      slot.next = undefined;
      slot = next;
    }
    this.first = slot;
    return { done, errors };
  }

  /** Whoever has no `onDone` learns only here that not all was stored. */
  private conclude(): PushFromResult {
    const { result, thrown } = this;
    if (thrown !== undefined) throw thrown.error;
    const stopped = this.stopped ?? (this.first && this.closedError());
    if (this.options.onDone !== undefined) return stopped ? { ...result, stopped: true } : result;
    if (stopped !== undefined) throw stopped;
    if (result.failed > 0) throw new ItemsFailedError(this.runtime.name, result, this.firstError);
    return result;
  }

  private closedError(): BufferClosedError {
    const detail = 'it began to stop before pushFrom had stored the whole source';
    return new BufferClosedError(this.runtime.name, detail);
  }
}
