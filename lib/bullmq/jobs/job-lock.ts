import type { Job } from 'bullmq';
import type { Clock, Timer } from '../../flow/clock/clock.js';
import { repeat } from '../repeat.js';
import type { WorkerSettings } from '../transport-options.js';

/**
 * Renews the lock of the job in hand, and tells when it is lost. BullMQ's own renewal says
 * nothing to a worker that is cut off from Redis, and in most of version 5 nothing at all.
 */
export class JobLock {
  private readonly released = new AbortController();
  private expiry: Timer;

  constructor(
    private readonly job: Job<unknown>,
    private readonly settings: WorkerSettings,
    private readonly clock: Clock,
    private readonly onLost: () => void,
  ) {
    const { lockDuration, lockRenewTime = lockDuration / 2 } = settings;
    this.expiry = clock.setTimer(onLost, lockDuration);
    // Twice in each period, as BullMQ does, so that one renewal may fail.
    void repeat(clock, lockRenewTime / 2, this.released.signal, () => this.renew());
  }

  /** Renews no more. */
  release(): void {
    this.released.abort();
    this.expiry.cancel();
  }

  private async renew(): Promise<void> {
    const { job, clock } = this;
    const { lockDuration } = this.settings;
    const askedAt = clock.now();
    const isHeld = await job.extendLock(job.token ?? '', lockDuration).catch(() => undefined);
    if (isHeld === undefined || this.released.signal.aborted) return;
    this.expiry.cancel();
    if (isHeld) this.expiry = clock.setTimer(this.onLost, askedAt + lockDuration - clock.now());
    else this.onLost();
  }
}
