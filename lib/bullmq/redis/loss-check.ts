import type { Log } from '../../core/model/ports/adapter-host.js';

/**
 * Notices a Redis that has gone back in time: flushed, restarted from an old snapshot or none, or
 * replaced by a replica that lagged. BullMQ counts every add, and that count never falls otherwise.
 */
export class LossCheck {
  /** The count has been at least this. */
  private known = 0;
  private comparisons = 0;

  constructor(private readonly log: Log) {}

  async count(add: () => Promise<void>): Promise<void> {
    const { known, comparisons } = this;
    await add();
    if (comparisons === this.comparisons) this.known++;
    // A survey that was answered meanwhile may have counted it, or have shown a loss.
    else if (this.known === known) this.known++;
  }

  compare(adds: number): void {
    const missing = this.known - adds;
    this.known = adds;
    this.comparisons++;
    if (missing <= 0) return;
    this.log.error(
      'loss',
      (count) =>
        'Redis has lost data, as after a failover, a flush, or a restart without appendonly. ' +
        `Confirmed batches may be gone: it has forgotten at least ${count} that it was sent, ` +
        'of which some may have been processed.',
      missing,
    );
  }
}
