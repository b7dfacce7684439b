// How a Dispenser's events reach its subscribers.
//
//   Backlog ── a round, by demand ──▶ a slice, with one handler ── it returns ──▶ processed
//      ▲                                       │
//      └──────── it throws, and is unsubscribed ┘
import { clearTimeout, setTimeout } from 'node:timers';
import type { Timer } from '../../../flow/clock/clock.js';
import type { Ledger } from '../../model/ledger.js';
import { plural } from '../../runtime/buffer-log.js';
import { type Deadline, setTimeLimit } from '../../runtime/deadline.js';
import { describeError } from '../../runtime/describe-error.js';
import { beforeExit, exit, reportAtExit, Watcher } from '../../runtime/exit-watch.js';
import { watchPatience } from '../../runtime/patience.js';
import type { Runtime } from '../../runtime/runtime.js';
import { makeObservable } from '../observable.js';
import { type Backlog, eventsOf, type Segment } from './backlog.js';

/**
 * Receives events, never more than were asked for, and one call at a time: a promise is awaited.
 * If it throws or rejects, it is unsubscribed and the events go to someone else.
 */
export type DispenserHandler<T> = (events: T[]) => unknown;

/** A subscriber's hold on a Dispenser. */
export interface DispenserSubscription {
  /** Whether it has ended: by `unsubscribe`, its signal, a failed handler or the stop. */
  readonly closed: boolean;
  /** Asks for `count` more events; may be `Infinity`. Does nothing once closed. */
  ask(count: number): void;
  /** Cancels the demand. A call that is under way still runs to its end. */
  unsubscribe(): void;
}

/** The options of `subscribe`. */
export interface SubscribeOptions {
  /** Unsubscribes when it aborts. */
  signal?: AbortSignal;
  /** Is told what the handler threw, which ended the subscription. */
  onError?: (error: unknown) => unknown;
}

/** When events go out, and how they are divided. */
export interface Sharing {
  readonly strategy: 'even' | 'greedy';
  readonly batchSize: number;
  readonly maxDelayMs: number;
}

/** The least time that a stop gives a subscriber to ask again, if its deadline allows. */
const ASK_AGAIN_MS = 1000;

// Held from the start, so that a stop still ends under a test runner's frozen clock.
const realTimers = { setTimeout, clearTimeout };

/** One handler and its demand. */
export class Subscriber<T> {
  demand = 0;
  /** Under `'greedy'`, what is left of the demand it had when its turn began; else 0. */
  owed = 0;
  /** Whether its handler has yet to settle. */
  busy = false;
  closed = false;
  /** When its handler settled with no demand left; undefined once it has asked again. */
  spentAt: number | undefined = undefined;
  /** The longest that it has taken to ask again. */
  private longestPauseMs = 0;
  private unwatch: (() => void) | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly dispatcher: Dispatcher<T>,
    readonly handler: DispenserHandler<T>,
    readonly options: SubscribeOptions & { readonly onClose?: () => void },
  ) {}

  /** Until when it may be expected to ask again, as one does whose jobs outlast its handler. */
  get expectedUntil(): number {
    return (this.spentAt ?? -Infinity) + Math.max(ASK_AGAIN_MS, 2 * this.longestPauseMs);
  }

  open(): void {
    const { signal } = this.options;
    if (signal?.aborted) return this.close();
    this.unwatch = watchPatience(this.runtime, 'events', { signal }, this.close);
    this.dispatcher.subscribers.add(this);
  }

  ask(count: number): void {
    if (this.closed || count === 0) return;
    if (this.spentAt !== undefined) {
      this.longestPauseMs = Math.max(this.longestPauseMs, this.runtime.clock.now() - this.spentAt);
      this.spentAt = undefined;
    }
    this.demand += count;
    this.dispatcher.wake();
  }

  readonly close = (): void => {
    if (this.closed) return;
    this.closed = true;
    this.demand = 0;
    this.unwatch?.();
    this.dispatcher.leave(this);
    this.options.onClose?.();
  };
}

type Step<T> = IteratorResult<T[], undefined>;

/**
 * A subscriber that has demand only while its loop waits, so nothing is fetched ahead. It is no
 * generator, since one cannot be ended while it waits and would swallow the next events.
 */
export class DemandStream<T> implements AsyncIterableIterator<T[]> {
  readonly subscriber: Subscriber<T>;
  private readonly pulls: ((step: Step<T>) => void)[] = [];
  /** Says that the loop's body has finished with the events it was last given. */
  private finishTurn: (() => void) | undefined;

  constructor(
    runtime: Runtime,
    dispatcher: Dispatcher<T>,
    private readonly demand: number,
    signal: AbortSignal | undefined,
  ) {
    const onClose = (): void => {
      for (const pull of this.pulls.splice(0)) pull({ done: true, value: undefined });
    };
    const give = this.give.bind(this);
    this.subscriber = new Subscriber(runtime, dispatcher, give, { signal, onClose });
    makeObservable<T[]>(
      this,
      (emit) => this.pull(emit),
      () => this.return(),
    );
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<Step<T>> {
    return this.pull();
  }

  return(): Promise<Step<T>> {
    this.finishTurn?.();
    this.subscriber.close();
    return Promise.resolve({ done: true, value: undefined });
  }

  private pull(emit?: (events: T[]) => void): Promise<Step<T>> {
    if (this.subscriber.closed) return this.return();
    this.finishTurn?.();
    if (this.pulls.length === 0) this.subscriber.ask(this.demand);
    return new Promise((resolve) => {
      this.pulls.push((step) => {
        resolve(step);
        if (!step.done) emit?.(step.value);
      });
    });
  }

  private give(events: T[]): Promise<void> | undefined {
    this.subscriber.demand = this.subscriber.owed = 0;
    this.pulls.shift()?.({ done: false, value: events });
    if (this.pulls.length === 0) return new Promise((resolve) => (this.finishTurn = resolve));
    this.subscriber.ask(this.demand);
    return undefined;
  }
}

interface Share<T> {
  readonly subscriber: Subscriber<T>;
  readonly count: number;
  /** Whether it has had its turn, and goes to the back of the line so that ties even out. */
  readonly endsTurn: boolean;
}

/** Divides `available` events among subscribers that all have demand, given in line order. */
type Strategy = <T>(line: readonly Subscriber<T>[], available: number) => Share<T>[];

/** Equal shares up to each demand. What does not divide goes to the front of the line. */
const even: Strategy = (line, available) => {
  let left = available;
  let unfilled = line.length;
  let level = Infinity;
  for (const demand of line.map((subscriber) => subscriber.demand).sort((a, b) => a - b)) {
    if (demand * unfilled > left) {
      level = Math.floor(left / unfilled);
      break;
    }
    left -= demand;
    unfilled -= 1;
  }
  let extras = unfilled === 0 ? 0 : left % unfilled;
  return line.map((subscriber) => {
    const extra = subscriber.demand > level && extras-- > 0;
    const count = Math.min(subscriber.demand, level) + (extra ? 1 : 0);
    return { subscriber, count, endsTurn: extra };
  });
};

/** One demand at a time. Asking for more does not prolong a turn, nor does an endless demand. */
const greedy: Strategy = (line, available) => {
  let left = available;
  return line.map((subscriber) => {
    const count = Math.min(subscriber.demand, left);
    left -= count;
    if (count > 0) {
      const owed = (subscriber.owed || subscriber.demand) - count;
      subscriber.owed = owed === Infinity ? 0 : Math.max(0, owed);
    }
    return { subscriber, count, endsTurn: count > 0 && subscriber.owed === 0 };
  });
};

const STRATEGIES = { even, greedy };

/** The events of one call, which are kept until its handler has settled. */
interface Slice<T> {
  readonly segments: readonly Segment<T>[];
  readonly size: number;
}

/** Decides when events go out and to whom, in rounds: at most one to a turn of the event loop. */
export class Dispatcher<T> {
  /** In line order: whoever has had a turn stands at the back. */
  readonly subscribers = new Set<Subscriber<T>>();
  private readonly slices = new Set<Slice<T>>();
  private scheduled = false;
  private delay: { readonly dueAt: number; readonly timer: Timer } | undefined;
  /** Set once the buffer drains for its stop. */
  private draining: { readonly deadline: Deadline; readonly end: () => void } | undefined;
  /** Set while the drain waits for a subscriber to ask again. */
  private cancelAskWait: (() => void) | undefined;
  /** Whether a handler has failed since the last round. */
  private hasDismissed = false;
  /** Whether the process ran out of work, and nothing has happened here since. */
  private exiting = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Sharing,
    private readonly ledger: Ledger,
    private readonly backlog: Backlog<T>,
    /** Called when the process is about to exit with events that nobody will take. */
    private readonly onStranded: () => void,
  ) {}

  /** Whether nobody has events or asks for any. */
  get isStill(): boolean {
    return this.ledger.inFlight === 0 && this.takers().length === 0;
  }

  /** For how much longer some subscriber may be expected to ask again. */
  get askAgainMs(): number {
    const now = this.runtime.clock.now();
    let until = now;
    for (const { expectedUntil } of this.subscribers) until = Math.max(until, expectedUntil);
    return until - now;
  }

  /** When the oldest held event arrived; `Infinity` if there is none. */
  get oldestAt(): number {
    let oldest = this.backlog.oldestAt;
    for (const { segments } of this.slices) {
      oldest = Math.min(oldest, segments[0]?.arrivedAt ?? Infinity);
    }
    return oldest;
  }

  leave(subscriber: Subscriber<T>): void {
    if (this.subscribers.delete(subscriber)) this.wake();
  }

  wake(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.exiting = false;
    this.cancelAskWait?.();
    if (this.ledger.held > 0) exit.set(this.atExit, true);
    this.runtime.clock.defer(this.round);
  }

  /** Hands out events, whatever `batchSize` says, until nobody will take more, or time is up. */
  async drain(deadline: Deadline): Promise<void> {
    const drained = new Promise<void>((end) => (this.draining = { deadline, end }));
    this.wake();
    // The first round runs whatever the deadline, to serve the demand that exists.
    await new Promise<void>((resolve) => this.runtime.clock.defer(resolve));
    await Promise.race([drained, deadline.passed]);
  }

  /** Removes all that is held, in order of arrival. What handlers do afterwards counts for nothing. */
  takeAll(): T[] {
    for (const { segments } of this.slices) this.backlog.putBack(segments);
    this.slices.clear();
    this.ledger.inFlight = 0;
    this.wakeAt(Infinity);
    this.cancelAskWait?.();
    this.watchExit(false);
    this.ledger.changeHeld(-this.backlog.size, 0);
    return eventsOf(this.backlog.take(this.backlog.size));
  }

  private readonly round = (): void => {
    this.scheduled = false;
    this.backlog.endSegment();
    const line = this.backlog.size === 0 ? [] : this.takers();
    const dueAt = line.length === 0 ? Infinity : this.dueAt();
    const isDue = dueAt <= this.runtime.clock.now();
    this.wakeAt(isDue ? Infinity : dueAt);
    if (isDue) this.share(line);
    else if (this.ledger.inFlight === 0) this.endDrain();
    if (this.hasDismissed) this.reportIfDeserted();
    this.watchExit(this.ledger.held > 0);
    this.runtime.log.reportDue();
  };

  /** Ends it now, or once those who may ask again have had their time: half of what is left at most. */
  private endDrain(): void {
    if (this.draining === undefined) return;
    const { deadline, end } = this.draining;
    const { clock } = this.runtime;
    const now = clock.now();
    const waitMs = Math.min(this.askAgainMs, deadline.remainingMs / 2);
    if (this.backlog.size === 0 || waitMs === 0) return end();
    const timer = setTimeLimit(clock, now + waitMs, end);
    const endIfFrozen = (): unknown => clock.now() === now && end();
    const realTimer = realTimers.setTimeout(endIfFrozen, ASK_AGAIN_MS);
    this.cancelAskWait = () => {
      this.cancelAskWait = undefined;
      timer.cancel();
      realTimers.clearTimeout(realTimer);
    };
  }

  /** Runs a round after the failure, since `onError` may subscribe again. */
  private reportIfDeserted(): void {
    this.hasDismissed = false;
    if (this.subscribers.size > 0 || this.draining !== undefined) return;
    this.runtime.log.error(
      'deserted',
      () =>
        `no subscriber is left, since the last handler failed. It holds ${plural(this.ledger.held, 'event')}, and delivers nothing until something subscribes.`,
    );
  }

  private takers(): Subscriber<T>[] {
    return [...this.subscribers].filter(({ demand, busy }) => demand > 0 && !busy);
  }

  private dueAt(): number {
    const { batchSize, maxDelayMs } = this.settings;
    const isEnding = this.exiting || this.draining !== undefined;
    if (isEnding || this.backlog.size >= batchSize) return -Infinity;
    return this.backlog.oldestAt + maxDelayMs;
  }

  private share(line: readonly Subscriber<T>[]): void {
    const shares = STRATEGIES[this.settings.strategy](line, this.backlog.size);
    for (const { subscriber, count, endsTurn } of shares) {
      // An earlier handler of this round may have ended a subscription, or caused a drop.
      const size = Math.min(count, subscriber.demand, this.backlog.size);
      if (size === 0) continue;
      if (endsTurn && this.subscribers.delete(subscriber)) this.subscribers.add(subscriber);
      this.deliver(subscriber, size);
    }
  }

  /** Hands the first `size` waiting events to a subscriber. */
  private deliver(subscriber: Subscriber<T>, size: number): void {
    const slice = { segments: this.backlog.take(size), size };
    this.slices.add(slice);
    this.ledger.inFlight += size;
    subscriber.demand -= size;
    subscriber.busy = true;
    const succeed = (): void => {
      if (!this.settle(subscriber, slice)) return;
      this.ledger.processed += size;
      this.ledger.changeHeld(-size, 0);
    };
    const fail = (error: unknown): void => {
      if (this.settle(subscriber, slice)) this.backlog.putBack(slice.segments);
      this.dismiss(subscriber, error);
    };
    try {
      const { handler } = subscriber;
      const result = handler(eventsOf(slice.segments));
      if (isThenable(result)) Promise.resolve(result).then(succeed, fail);
      else succeed();
    } catch (error) {
      fail(error);
    }
  }

  /** False if the slice was taken back. */
  private settle(subscriber: Subscriber<T>, slice: Slice<T>): boolean {
    subscriber.busy = false;
    if (subscriber.demand === 0) subscriber.spentAt = this.runtime.clock.now();
    this.wake();
    if (!this.slices.delete(slice)) return false;
    this.ledger.inFlight -= slice.size;
    return true;
  }

  private dismiss(subscriber: Subscriber<T>, error: unknown): void {
    const { log } = this.runtime;
    subscriber.close();
    this.hasDismissed = true;
    log.error(
      'handler',
      (n) =>
        `unsubscribed ${plural(n, 'handler')} that failed (${describeError(error)}).${log.messageOf(error)}`,
    );
    const { onError } = subscriber.options;
    new Promise((resolve) => resolve(onError?.(error))).catch((failure: unknown) => {
      log.error(
        'onError',
        (n) =>
          `onError failed ${plural(n, 'time')} (${describeError(failure)}).${log.messageOf(failure)}`,
      );
    });
  }

  private wakeAt(dueAt: number): void {
    if (dueAt === this.delay?.dueAt) return;
    this.delay?.timer.cancel();
    this.delay = undefined;
    if (dueAt === Infinity) return;
    const { clock } = this.runtime;
    const onDue = (): void => {
      this.delay = undefined;
      this.wake();
    };
    this.delay = { dueAt, timer: clock.setTimer(onDue, dueAt - clock.now()) };
    // A script that has ended need not wait it out: `atScriptEnd` delivers.
    this.delay.timer.unref();
  }

  private watchExit(isWatching: boolean): void {
    beforeExit.set(this.atScriptEnd, isWatching);
    exit.set(this.atExit, isWatching);
  }

  private readonly atExit = new Watcher(() => {
    const loss = `${plural(this.ledger.held, 'event')} undelivered. They are lost.`;
    if (this.ledger.held > 0) reportAtExit(this.runtime.name, loss);
  });

  private readonly atScriptEnd = new Watcher(() => {
    if (this.exiting) return this.onStranded();
    this.wake();
    this.exiting = true;
  });
}

function isThenable(value: unknown): boolean {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}
