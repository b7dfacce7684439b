import { setTimeout } from 'node:timers/promises';
import { systemClock } from '../../flow/clock/system-clock.js';

export const POLL_MS = 10;

/** A moment by which something must be over. */
export class Deadline {
  private readonly at: number;

  constructor(timeoutMs: number) {
    this.at = systemClock.now() + timeoutMs;
  }

  get leftMs(): number {
    return Math.max(0, Math.floor(this.at - systemClock.now()));
  }

  /** The moment halfway between now and this one. */
  halfway(): Deadline {
    return new Deadline(this.leftMs / 2);
  }

  /** Waits while `isBusy` holds, and no longer than this. It polls, since only a shutdown waits. */
  async waitWhile(isBusy: () => boolean): Promise<void> {
    // Counted as well as timed, so that it ends under a test runner's frozen clock.
    let polls = Math.ceil(this.leftMs / POLL_MS);
    while (polls-- > 0 && this.leftMs > 0 && isBusy()) await setTimeout(POLL_MS);
  }
}
