import type { Clock } from '../../flow/clock/clock.js';
import type { DrainSignal } from '../model/drain-signal.js';
import { Deadline } from '../runtime/deadline.js';

/** A buffer's drain. An app's shutdown begins it while writes are still taken, or else the stop. */
export class Drain implements DrainSignal {
  hasBegun = false;
  /** Whether the stop has begun, from when on its deadline is the one that counts. */
  isStopping = false;
  readonly deadline: Deadline;
  readonly stopDeadline: Deadline;
  private readonly listeners = new Set<() => void>();

  constructor(clock: Clock) {
    this.deadline = new Deadline(clock);
    this.stopDeadline = new Deadline(clock);
  }

  get remainingMs(): number {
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
}
