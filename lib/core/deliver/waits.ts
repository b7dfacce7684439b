import { Link, LinkedList } from '../../flow/waiting/linked-list.js';
import type { RetrySettings } from '../options/settings.js';
import { LazyAbort } from '../runtime/lazy-abort.js';
import type { Runtime } from '../runtime/runtime.js';

/** Counts calls against a limit that may change. Those who wait are served in turn. */
export class Places {
  private taken = 0;
  private readonly line = new LinkedList<() => void>();

  constructor(private limit: number) {}

  /** After the limit was lowered, until enough places are given back. */
  get isOverLimit(): boolean {
    return this.taken > this.limit;
  }

  /** Whoever gets a place must call `release` exactly once. */
  tryTake(): boolean {
    if (this.taken >= this.limit) return false;
    this.taken++;
    return true;
  }

  /** Calls back with a place taken, unless the returned function is called first. */
  join(onPlace: () => void): () => void {
    const link = new Link(onPlace);
    this.line.append(link);
    return () => this.line.remove(link);
  }

  readonly release = (): void => {
    this.taken--;
    if (this.line.size > 0) this.serve();
  };

  resize(limit: number): void {
    this.limit = limit;
    this.serve();
  }

  private serve(): void {
    for (let { first } = this.line; first && this.tryTake(); { first } = this.line) {
      this.line.remove(first);
      first.value();
    }
  }
}

/**
 * Every wait of one lane between two calls. A halt ends them all, and a drain ends a backoff. None
 * keeps the process alive: the lifecycle decides how long a script that has ended waits.
 */
export class Waits {
  isHalted = false;
  /** Whether it waits for a breaker or a hold, which a flush does not cut short. */
  isStalled = false;
  private endBackoff: (() => void) | undefined = undefined;
  /** Ends the wait in progress. A signal would cost each group more than its batch does. */
  private endWait: (() => void) | undefined = undefined;
  private ended = new LazyAbort();

  constructor(
    private readonly runtime: Runtime,
    private readonly retry: RetrySettings,
    /** Told whenever the lane begins to wait for a sink that has failed. */
    private readonly lane?: { stalled?(): void },
  ) {}

  /** Aborts at a halt, or as the wait in progress is interrupted. */
  get signal(): AbortSignal {
    return this.ended.signal;
  }

  halt(reason: unknown): void {
    this.isHalted = true;
    this.ended.abort(reason);
    this.endWait?.();
  }

  /** Ends the wait in progress, whatever it is for. */
  interrupt(): void {
    if (this.isHalted) return;
    const { ended } = this;
    this.ended = new LazyAbort();
    ended.abort(undefined);
    this.endWait?.();
  }

  /**
   * Waits for as long as this many failures call for. With none, the last call made progress.
   * Resolves with false after a halt.
   */
  async backoff(failures: number): Promise<boolean> {
    await this.pause(this.delayMs(failures), failures > 0);
    return !this.isHalted;
  }

  /** The delay doubles with each failure, less up to half as jitter. */
  private delayMs(failures: number): number {
    const { initialDelayMs, maxDelayMs, maxDrainDelayMs } = this.retry;
    const doubled = initialDelayMs * 2 ** Math.min(Math.max(0, failures - 1), 31);
    const jittered = Math.min(maxDelayMs, doubled) * (1 - this.runtime.random() / 2);
    // A drain never sleeps through its deadline while it could try once more.
    const { remainingMs, hasBegun, isAtExit } = this.runtime.drain;
    const limitMs = remainingMs > 0 ? Math.max(initialDelayMs, remainingMs / 2) : Infinity;
    return Math.min(jittered, limitMs, hasBegun || isAtExit ? maxDrainDelayMs : Infinity);
  }

  /** A wait before the next try, which a drain or `cutBackoff` ends. */
  pause(delayMs: number, hasFailed = true): Promise<void> {
    if (hasFailed) this.lane?.stalled?.();
    return this.until((end) => {
      const { runtime } = this;
      const { drain } = runtime;
      const endsAt = runtime.clock.now() + delayMs;
      const timer = runtime.clock.setTimer(end, delayMs);
      timer.unref();
      const stopListening = drain.onBegin(() => {
        const longestMs = Math.min(drain.remainingMs, this.retry.maxDrainDelayMs);
        if (drain.hasBegun || endsAt - runtime.clock.now() > longestMs) end();
      });
      this.endBackoff = end;
      return () => (timer.cancel(), stopListening(), (this.endBackoff = undefined));
    });
  }

  cutBackoff(): void {
    this.endBackoff?.();
  }

  /** Marks a wait as one for a sink that has failed. */
  stalled<R>(wait: Promise<R>): Promise<R> {
    this.isStalled = true;
    this.lane?.stalled?.();
    return wait.finally(() => (this.isStalled = false));
  }

  sleep(delayMs: number): Promise<void> {
    return this.until((end) => {
      const timer = this.runtime.clock.setTimer(end, delayMs);
      timer.unref();
      return () => timer.cancel();
    });
  }

  /** Resolves with true once it has a place, or with false if the wait is ended. */
  take(places: Places): boolean | Promise<boolean> {
    if (this.isHalted || places.tryTake()) return !this.isHalted;
    return new Promise((resolve) => {
      const leave = places.join(() => ((this.endWait = undefined), resolve(true)));
      this.endWait = () => ((this.endWait = undefined), leave(), resolve(false));
    });
  }

  /** Waits in the line of a breaker or a shared pool. Undefined if the wait is ended. */
  acquire<R>(line: { acquire(signal: AbortSignal): Promise<R> }): Promise<R | undefined> {
    const { signal } = this;
    return line.acquire(signal).catch((error: unknown) => {
      if (signal.aborted) return undefined;
      throw error;
    });
  }

  /** A promise only if the buffer has held the event loop long enough. */
  yieldIfDue(): Promise<void> | undefined {
    const { scheduler } = this.runtime;
    return scheduler.isSliceOver ? scheduler.nextTurn() : undefined;
  }

  /** `begin` calls `end` later, and may return what undoes it. */
  until(begin: (end: () => void) => (() => void) | undefined): Promise<void> {
    if (this.isHalted) return Promise.resolve();
    return new Promise((resolve) => {
      const end = (): void => {
        undo?.();
        if (this.endWait === end) this.endWait = undefined;
        resolve();
      };
      const undo = begin(end);
      this.endWait = end;
    });
  }
}
