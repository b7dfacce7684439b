// The user's code, and the last link of the sender chain: one call, with its time limit.
import type { Timer } from '../../flow/clock/clock.js';
import type { BatchContext, Interceptor, Processor, Trigger } from '../model/batch-context.js';
import type { Batch } from '../model/batch.js';
import type { ProcessingEvent } from '../model/buffer-events.js';
import type { DeadLetterHandler } from '../model/dead-letter.js';
import { ProcessingTimeoutError } from '../model/errors/errors.js';
import type { Soon } from '../model/ports/lease.js';
import { groupField } from '../model/route.js';
import { PREFER } from '../model/sink-notes.js';
import type { GivenOptions, Settings } from '../options/settings.js';
import { setTimeLimit } from '../runtime/deadline.js';
import { describeError } from '../runtime/describe-error.js';
import { LazyAbort } from '../runtime/lazy-abort.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Tuner } from './tuner.js';
import { formerPlaces, kindOf, namedRows, partialFailures, type Verdict } from './verdict.js';

/** Replaces the options of the same names. */
export interface HandlerOverrides<T> {
  readonly processor?: Processor<T>;
  readonly onDeadLetter?: DeadLetterHandler<T>;
}

/** The user's processor and dead-letter handler, which Nest supplies only after boot. */
export class Handlers<T> {
  readonly meta: unknown;
  onDeadLetter: DeadLetterHandler<T> | undefined;
  private processor: Processor<T> | undefined;
  private interceptors: readonly Interceptor[] = [];

  constructor(
    { processor, onDeadLetter, meta }: GivenOptions,
    private readonly tuner?: Tuner,
  ) {
    this.processor = processor;
    this.onDeadLetter = onDeadLetter;
    this.meta = meta;
  }

  get hasProcessor(): boolean {
    return this.processor !== undefined;
  }

  override({ processor, onDeadLetter }: HandlerOverrides<T>): void {
    this.processor = processor ?? this.processor;
    this.onDeadLetter = onDeadLetter ?? this.onDeadLetter;
  }

  /** What a sink of ours says through its context. */
  prefer(gapMs: number): void {
    this.tuner?.prefer(gapMs);
  }

  intercept(interceptor: Interceptor): () => void {
    this.interceptors = [...this.interceptors, interceptor];
    return () => {
      this.interceptors = this.interceptors.filter((other) => other !== interceptor);
    };
  }

  process(items: T[], context: BatchContext, depth = 0): unknown {
    const { processor, interceptors } = this;
    if (depth >= interceptors.length) return processor!(items, context);
    return interceptors[depth]!(context, () => this.process(items, context, depth + 1));
  }
}

/** Makes a result of how a call has ended. */
export interface Ending<R> {
  succeed(value: unknown): Soon<R>;
  /** For a call that was abandoned, `settled` resolves if it ever settles. */
  fail(error: unknown, settled?: Promise<void>): Soon<R>;
}

/**
 * Turns the promise of one call after another into a result. Its functions are made once, since at
 * small batches the garbage of each call decides how often the waiting items are copied. They are
 * bound: V8 puts an arrow that is assigned to a field among the old objects, with all it refers to.
 */
class Receiver<R> {
  private resolve: ((result: Soon<R>) => void) | undefined = undefined;
  private settled: Promise<void> | undefined = undefined;
  private readonly begin = this.setResolve.bind(this);
  private readonly onValue = this.succeed.bind(this);
  private readonly onError = this.fail.bind(this);

  constructor(private readonly ending: Ending<R>) {}

  receive(call: Promise<unknown>): Promise<R> {
    // First, since a promise whose `then` was replaced may call back at once.
    const result = new Promise<R>(this.begin);
    this.settled = call.then(this.onValue, this.onError);
    return result;
  }

  /** The call may yet settle, so this receiver must not be used again. */
  abandon(error: Error): void {
    this.end(false, error, this.settled);
  }

  private setResolve(resolve: (result: Soon<R>) => void): void {
    this.resolve = resolve;
  }

  private succeed(value: unknown): void {
    this.end(true, value);
  }

  private fail(error: unknown): void {
    this.end(false, error);
  }

  private end(ok: boolean, outcome: unknown, settled?: Promise<void>): void {
    const { resolve, ending } = this;
    this.resolve = undefined;
    try {
      resolve?.(ok ? ending.succeed(outcome) : ending.fail(outcome, settled));
    } catch (error) {
      resolve!(Promise.reject(error as Error));
    }
  }
}

/**
 * Runs user code, one call at a time, and turns whatever it does into a result: a value, a throw,
 * a rejection or a hang. Calls in a row share one timer, which costs more than a small batch.
 */
export class CallGuard<R> {
  private timer: Timer | undefined = undefined;
  private timerAt = Infinity;
  private deadline = 0;
  private timeoutMs = 0;
  private receiver: Receiver<R> | undefined = undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly ending: Ending<R>,
    private readonly keepsAlive: boolean,
  ) {}

  run(work: () => unknown, startedAt: number, timeoutMs: number): Soon<R> {
    let value: unknown;
    try {
      value = work();
      if (typeof (value as PromiseLike<unknown> | undefined)?.then === 'function') {
        const call = Promise.resolve(value);
        this.timeoutMs = timeoutMs;
        this.deadline = startedAt + timeoutMs;
        if (this.deadline < this.timerAt) this.arm();
        return (this.receiver ??= new Receiver(this.ending)).receive(call);
      }
    } catch (error) {
      return this.ending.fail(error);
    }
    return this.ending.succeed(value);
  }

  /** Abandons the call in progress, if there is one. */
  interrupt(error: Error): void {
    const { receiver } = this;
    this.rest();
    receiver?.abandon(error);
  }

  /** No call follows for now. */
  rest(): void {
    this.timer?.cancel();
    this.timer = this.receiver = undefined;
    this.timerAt = Infinity;
  }

  private arm(): void {
    const at = (this.timerAt = this.deadline);
    this.timer?.cancel();
    this.timer = setTimeLimit(this.runtime.clock, at, () => {
      if (this.deadline > at) this.arm();
      else this.interrupt(new ProcessingTimeoutError(this.runtime.name, this.timeoutMs));
    });
    if (!this.keepsAlive) this.timer.unref();
  }
}

class Context implements BatchContext {
  readonly partition: number;
  declare readonly group?: string | number;
  readonly id: string;
  declare readonly partOf?: readonly string[];
  readonly attempt: number;
  readonly trigger: Trigger;
  readonly size: number;
  readonly bytes: number;
  readonly waitedMs: number;
  readonly meta: unknown;
  readonly #source: LazyAbort;
  readonly #handlers: Handlers<never>;

  constructor(
    readonly buffer: string,
    handlers: Handlers<never>,
    batch: Batch<unknown>,
    source: LazyAbort,
    now: number,
  ) {
    this.meta = handlers.meta;
    this.#handlers = handlers;
    this.partition = batch.partition;
    if (typeof batch.route !== 'number') this.group = batch.route.group;
    this.id = batch.id;
    if (batch.partOf !== undefined) this.partOf = [...batch.partOf];
    this.attempt = batch.attempts;
    this.trigger = batch.trigger;
    this.size = batch.list.size;
    this.bytes = batch.list.bytes;
    this.waitedMs = now - (batch.since ??= now);
    this.#source = source;
  }

  get signal(): AbortSignal {
    return this.#source.signal;
  }

  [PREFER](gapMs: number): void {
    this.#handlers.prefer(gapMs);
  }
}

/** What an event says of a batch. */
export function describeBatch<T>(buffer: string, batch: Batch<T>): ProcessingEvent {
  const { partition, route, id, attempts: attempt, trigger, list } = batch;
  return { buffer, partition, ...groupField(route), id, attempt, trigger, size: list.size };
}

/** Hears of a verdict the moment that it is known. */
export interface Listener<T> {
  /** For a call that was abandoned, `settled` resolves if it ever settles. */
  ended(verdict: Verdict<T>, settled?: Promise<void>): Soon<Verdict<T>>;
}

/** Calls the processor for one lane, reports each call in events, and gives its verdict. */
export class ProcessorCalls<T> implements Ending<Verdict<T>> {
  /** When the last call began. */
  startedAt = 0;
  private readonly guard: CallGuard<Verdict<T>>;
  /** The batch of the call in progress. */
  private batch: Batch<T> | undefined = undefined;
  private abort: LazyAbort | undefined = undefined;
  /** The array that the processor has, and what it held at the call. */
  private given: T[] | undefined = undefined;
  private original: readonly T[] | undefined = undefined;
  private listener!: Listener<T>;
  // V8 makes an arrow that is assigned to a field in the old generation, where it would keep a
  // transport's courier, and with it a whole batch, alive until the next full collection.
  private readonly placesOf = this.formerPlaces.bind(this);

  constructor(
    private readonly runtime: Runtime,
    private readonly handlers: Handlers<T>,
    private readonly settings: Settings,
  ) {
    this.guard = new CallGuard(runtime, this, false);
  }

  get isCalling(): boolean {
    return this.batch !== undefined;
  }

  call(batch: Batch<T>, listener: Listener<T>): Soon<Verdict<T>> {
    const { name, clock, events } = this.runtime;
    const { handlers } = this;
    this.batch = batch;
    this.listener = listener;
    const started = events.topics['processing:start'];
    if (started.isHeard) started.emit(describeBatch(name, batch));
    const now = (this.startedAt = clock.now());
    const context = new Context(name, handlers, batch, (this.abort = new LazyAbort()), now);
    const { list } = batch;
    const items = (this.given = list.items());
    this.original = list.holds === 'items' ? (list.members as readonly T[]) : items.slice();
    const call = (): unknown => handlers.process(items, context);
    return this.guard.run(call, now, this.settings.timeoutMs);
  }

  succeed(value: unknown): Soon<Verdict<T>> {
    const batch = this.end();
    const stopped = this.runtime.events.topics['processing:stop'];
    if (stopped.isHeard) stopped.emit(this.timed(batch));
    return this.listener.ended({ ok: true, batch, value, placesOf: this.placesOf });
  }

  fail(error: unknown, abandoned?: Promise<void>): Soon<Verdict<T>> {
    if (abandoned) this.abandon(error);
    const batch = this.end();
    const failed = this.runtime.events.topics['processing:exception'];
    if (failed.isHeard) failed.emit({ ...this.timed(batch), error });
    batch.error = error;
    batch.itemErrors = undefined;
    const partial = partialFailures(error, batch.list.size, this.placesOf);
    const errors = partial ?? namedRows(error, this.original ?? []);
    const kind = partial ? 'partial' : kindOf(error, this.settings.retry);
    this.rest();
    const isAbandoned = abandoned !== undefined;
    return this.listener.ended({ ok: false, batch, kind, errors, isAbandoned }, abandoned);
  }

  /** No call follows for now. With a reason, the one in progress is abandoned. */
  rest(reason?: Error): void {
    this.given = this.original = undefined;
    if (reason) this.guard.interrupt(reason);
    else this.guard.rest();
  }

  private end(): Batch<T> {
    const batch = this.batch!;
    this.batch = this.abort = undefined;
    return batch;
  }

  private formerPlaces(): number[] | undefined {
    return this.original && this.given && formerPlaces(this.original, this.given);
  }

  private timed(batch: Batch<T>): ProcessingEvent & { durationMs: number } {
    const { name, clock } = this.runtime;
    return { ...describeBatch(name, batch), durationMs: clock.now() - this.startedAt };
  }

  private abandon(error: unknown): void {
    if (error instanceof ProcessingTimeoutError && this.batch!.isAwaited) {
      this.runtime.log.warnOnce(
        'own wait',
        () =>
          `a call timed out (${describeError(error)}) while a flush() or an awaited write waited for its partition. ` +
          "If the processor awaits its own buffer's flush() or until: 'processed', it waits for itself and its batch is sent again: drop that await.",
      );
    }
    this.abort?.abort(error);
  }
}
