import type { DeadLetters } from '../lanes/dead-letters.js';
import type { LaneSet } from '../lanes/lane-set.js';
import type { Batch } from '../model/batch.js';
import type { StopResult } from '../model/buffer-stats.js';
import { BufferClosedError } from '../model/errors/errors.js';
import type { Ledger } from '../model/ledger.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { TransportSession } from '../model/ports/transport.js';
import { plural } from '../runtime/buffer-log.js';
import { succeedsWithin } from '../runtime/deadline.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Flushes } from './flushes.js';

/** How long the dead-letter handler, and a transport, may take past the stop deadline. */
const GRACE_MS = 1000;
/** A disk is given longer, since what it fails to sync has to be dead-lettered. */
const DISK_GRACE_MS = 5000;

/** The end of a stop: accounts for all that the drain left, and closes up. */
export class CloseDown<T> {
  onClosed: (() => void) | undefined = undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly lanes: Pick<LaneSet<T>, 'all' | 'isOpen'>,
    private readonly ledger: Ledger,
    private readonly letters: Pick<DeadLetters<T>, 'take' | 'finish'>,
    private readonly flushes: Pick<Flushes, 'endAll'>,
    private readonly adapters: { journal?: JournalSession; transport?: TransportSession },
  ) {}

  /** Call it as the stop begins. The result counts from then. */
  async after(drained: Promise<void>, consumerStopped: Promise<void>): Promise<StopResult<T>> {
    const { ledger, lanes } = this;
    const { name, clock, log } = this.runtime;
    const { journal } = this.adapters;
    const { processed, deadLettered } = ledger;
    await drained;

    const reason = new BufferClosedError(name, 'it stopped before the item was delivered');
    const left = lanes.all.flatMap((lane) => lane.abandon(reason));
    const transportClosed = this.closeTransport(consumerStopped);
    const isKept =
      journal !== undefined &&
      left.length > 0 &&
      (await succeedsWithin(clock, DISK_GRACE_MS, journal.sync()));
    const unread = ledger.unread.records;
    if (isKept || unread > 0) this.leaveInJournal(isKept ? left : [], reason);
    await this.deadLetter(isKept ? [] : left, reason);
    this.flushes.endAll(isKept || lanes.all.some((lane) => lane.isReplaying) ? reason : undefined);

    const isSaved = journal && (await succeedsWithin(clock, DISK_GRACE_MS, journal.close()));
    if (isSaved === false && lanes.isOpen) {
      log.error('close', () => 'its journal did not close cleanly, so items may come again.');
    }
    if (!isSaved && ledger.parked > 0) {
      // A line that is still held back may say that they will be tried again.
      log.reportAll();
      const letters = plural(ledger.parked, 'parked dead letter');
      log.error('lost', () => `stopped with ${letters}, which will be lost when the process ends.`);
    }
    await transportClosed;
    this.onClosed?.();
    log.reportAll();
    return {
      processed: ledger.processed - processed,
      deadLettered: ledger.deadLettered - deadLettered,
      undelivered: left.flatMap((batch) => batch.list.items()),
      ...(unread > 0 && { unread }),
      ...ledger.parkedIfAny(),
    };
  }

  private async closeTransport(consumerStopped: Promise<void>): Promise<void> {
    const { transport } = this.adapters;
    if (transport === undefined) return;
    await succeedsWithin(this.runtime.clock, GRACE_MS, consumerStopped);
    await transport.close();
  }

  /** They count as waiting from now on, as they do for the next start. */
  private leaveInJournal(left: readonly Batch<T>[], reason: Error): void {
    let count = 0;
    for (const { list } of left) {
      count += list.size;
      for (const record of list.records()) record.tellWaiters(reason);
    }
    this.ledger.inFlight -= count;
    const items = plural(count + this.ledger.unread.records, 'item');
    const line = `stopped with ${items} left in the journal for the next start.`;
    this.runtime.log.warn('kept', () => line);
  }

  private async deadLetter(left: Batch<T>[], reason: Error): Promise<void> {
    const { letters } = this;
    for (const batch of left) batch.error ??= reason;
    if (left.length > 0) void letters.take(left, 'shutdown');
    await letters.finish(GRACE_MS, reason);
  }
}
