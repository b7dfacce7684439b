import type { DrainSignal } from '../model/drain-signal.js';
import type { RetrySettings } from '../options/settings.js';
import { LazyAbort } from '../runtime/lazy-abort.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Places } from './places.js';

/** Shares the event loop between a buffer's work and everything else. */
export interface Turns {
  readonly isSliceOver: boolean;
  nextTurn(): Promise<void>;
}

/**
 * Every wait of one lane between two calls. A halt ends them all, and a drain ends a backoff. None
 * keeps the process alive: the engine's exit guard decides how long a script that has ended waits.
 */
export class Waits {
  isHalted = false;
  /** Told whenever the lane begins to wait for a sink that has failed. */
  onStall: (() => void) | undefined = undefined;
  /** Whether it waits for a breaker or a hold, which nothing cuts short. */
  isStalled = false;
  private endBackoff: (() => void) | undefined = undefined;
  /** Ends the wait in progress. A signal would cost each group more than its batch does. */
  private endWait: (() => void) | undefined = undefined;
  private readonly halted = new LazyAbort();

  constructor(
    private readonly runtime: Pick<Runtime, 'clock' | 'random'>,
    private readonly retry: Pick<RetrySettings, 'initialDelayMs' | 'maxDelayMs'>,
    private readonly drain: DrainSignal,
    private readonly turns: Turns,
  ) {}

  get signal(): AbortSignal {
    return this.halted.signal;
  }

  halt(reason: unknown): void {
    this.isHalted = true;
    this.halted.abort(reason);
    this.endWait?.();
  }

  /** Waits for as long as this many failures call for. With none, the last call made progress. */
  backoff(failures: number): Promise<void> {
    if (failures > 0) this.onStall?.();
    const { initialDelayMs, maxDelayMs } = this.retry;
    const doubled = Math.min(
      maxDelayMs,
      initialDelayMs * 2 ** Math.min(Math.max(0, failures - 1), 31),
    );
    const jittered = doubled * (1 - this.runtime.random() / 2);
    // A drain never sleeps through its deadline while it could try once more.
    const { remainingMs } = this.drain;
    const limitMs = remainingMs > 0 ? Math.max(initialDelayMs, remainingMs / 2) : Infinity;
    return this.sleep(Math.min(jittered, limitMs), true);
  }

  cutBackoff(): void {
    this.endBackoff?.();
  }

  /** Marks a wait as one for a sink that has failed. */
  stalled<R>(wait: Promise<R>): Promise<R> {
    this.isStalled = true;
    this.onStall?.();
    return wait.finally(() => (this.isStalled = false));
  }

  sleep(delayMs: number, isBackoff = false): Promise<void> {
    return this.until((end) => {
      const { drain, runtime } = this;
      const endsAt = runtime.clock.now() + delayMs;
      const timer = runtime.clock.setTimer(end, delayMs);
      timer.unref();
      const onDrain = (): void => {
        if (drain.hasBegun || endsAt - runtime.clock.now() > drain.remainingMs) end();
      };
      const stopListening = isBackoff ? drain.onBegin(onDrain) : undefined;
      if (isBackoff) this.endBackoff = end;
      return () => (timer.cancel(), stopListening?.(), (this.endBackoff = undefined));
    });
  }

  /** Waits for a call that was abandoned to settle. */
  outlast(call: Promise<void>): Promise<void> {
    return this.until((end) => void call.then(end));
  }

  /** Resolves with true once it has a place, or with false at a halt. */
  take(places: Pick<Places, 'tryTake' | 'join'>): boolean | Promise<boolean> {
    if (this.isHalted || places.tryTake()) return !this.isHalted;
    return new Promise((resolve) => {
      const leave = places.join(() => ((this.endWait = undefined), resolve(true)));
      this.endWait = () => (leave(), resolve(false));
    });
  }

  /** Waits in the line of a breaker or a shared pool. Rejects at a halt. */
  acquire<R>(line: { acquire(signal: AbortSignal): Promise<R> }): Promise<R> {
    return line.acquire(this.signal);
  }

  /** A promise only if the buffer has held the event loop long enough. */
  yieldIfDue(): Promise<void> | undefined {
    return this.turns.isSliceOver ? this.turns.nextTurn() : undefined;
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
