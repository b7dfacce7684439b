import type { Clock } from '../../flow/clock/clock.js';
import type { DrainSignal } from '../model/drain-signal.js';
import { Deadline } from '../runtime/deadline.js';

/** A buffer's drain. An app's shutdown begins it while writes are still taken, or else the stop. */
export class Drain implements DrainSignal {
  hasBegun = false;
  /** Whether the stop has begun, from when on its deadline is the one that counts. */
  isStopping = false;
  isAtExit = false;
  readonly deadline: Deadline;
  readonly stopDeadline: Deadline;
  private exitAt = Infinity;
  private readonly listeners = new Set<() => void>();

  constructor(private readonly clock: Clock) {
    this.deadline = new Deadline(clock);
    this.stopDeadline = new Deadline(clock);
  }

  get remainingMs(): number {
    if (!this.hasBegun) return Math.max(0, this.exitAt - this.clock.now());
    return (this.isStopping ? this.stopDeadline : this.deadline).remainingMs;
  }

  onBegin(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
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
