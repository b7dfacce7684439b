import type { Clock } from '../../flow/clock/clock.js';
import { Deadline, succeedsWithin } from './deadline.js';

/**
 * Says whether the buffer is shutting down, from when on nothing waits longer than it must. An
 * app's shutdown begins that while writes are still taken, or else the stop.
 */
export class Drain {
  hasBegun = false;
  /** Whether the stop has begun, from when on its deadline is the one that counts. */
  isStopping = false;
  /** Whether a script has ended and waits for the buffer alone. A success ends that again. */
  isAtExit = false;
  readonly deadline: Deadline;
  readonly stopDeadline: Deadline;
  private exitAt = Infinity;
  private readonly listeners = new Set<() => void>();
  private readonly sources = new Set<Promise<unknown>>();

  constructor(private readonly clock: Clock) {
    this.deadline = new Deadline(clock);
    this.stopDeadline = new Deadline(clock);
  }

  /** Until the deadline of either; `Infinity` if there is none. */
  get remainingMs(): number {
    if (!this.hasBegun) return Math.max(0, this.exitAt - this.clock.now());
    return (this.isStopping ? this.stopDeadline : this.deadline).remainingMs;
  }

  /** Calls back as either begins, unless the returned function is called first. */
  onBegin(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }

  /** Notes a `pushFrom`, whose last acknowledgements need the connections that an app will close. */
  include<R>(source: Promise<R>): Promise<R> {
    this.sources.add(source);
    return source.finally(() => this.sources.delete(source));
  }

  /** Resolves once each of those has ended, or the time is over. Undefined if there is none. */
  awaitSources(timeoutMs: number): Promise<unknown> | undefined {
    if (this.sources.size === 0) return undefined;
    return succeedsWithin(this.clock, timeoutMs, Promise.allSettled(this.sources));
  }

  begin(): void {
    this.hasBegun = true;
    for (const listener of this.listeners) listener();
  }

  beginAtExit(timeoutMs: number): void {
    this.isAtExit = true;
    this.exitAt = this.clock.now() + timeoutMs;
    if (!this.hasBegun) for (const listener of this.listeners) listener();
  }

  endAtExit(): void {
    this.isAtExit = false;
    this.exitAt = Infinity;
  }
}
