import type { Batch } from '../model/batch.js';
import { BufferClosedError } from '../model/errors/errors.js';
import { plural } from '../runtime/buffer-log.js';
import { tellWaiters } from './outcomes.js';
import { succeedsWithin } from '../runtime/deadline.js';
import type { Engine } from './engine.js';

/** How long the dead-letter handler, and a transport, may take past the stop deadline. */
const GRACE_MS = 1000;
/** A disk is given longer, since what it fails to sync has to be dead-lettered. */
const DISK_GRACE_MS = 5000;

/** The end of a stop: accounts for all that the drain left, closes up, and returns those items. */
export async function closeDown<T>(
  engine: Engine<T>,
  consumerStopped: Promise<void>,
): Promise<T[]> {
  const { name, partitions, journal, flushes, ledger } = engine;
  const { clock, log } = engine.runtime;
  const reason = new BufferClosedError(name, 'it stopped before the item was delivered');
  const left = partitions.all.flatMap((partition) => partition.abandon(reason));
  const transportClosed = closeTransport(engine, consumerStopped);

  const isKept =
    journal !== undefined &&
    left.length > 0 &&
    (await succeedsWithin(clock, DISK_GRACE_MS, journal.sync()));
  if (isKept) leaveInJournal(engine, left, reason);
  await deadLetter(engine, isKept ? [] : left, reason);
  flushes.endAll(isKept || partitions.isReplaying ? reason : undefined);

  const isSaved = journal && (await succeedsWithin(clock, DISK_GRACE_MS, journal.close()));
  if (isSaved === false && partitions.isOpen) {
    log.error('close', () => 'its journal did not close cleanly, so items may come again.');
  }
  if (!isSaved && ledger.parked > 0) {
    const letters = plural(ledger.parked, 'parked dead letter');
    log.error('lost', () => `stopped with ${letters}, which will be lost when the process ends.`);
  }
  await transportClosed;
  engine.gates.close();
  engine.overflow.warning.tell();
  log.reportAll();
  return left.flatMap((batch) => batch.lot.items());
}

async function closeTransport<T>(engine: Engine<T>, consumerStopped: Promise<void>): Promise<void> {
  const { transport, runtime } = engine;
  if (transport === undefined) return;
  await succeedsWithin(runtime.clock, GRACE_MS, consumerStopped);
  await transport.close();
}

/** They count as waiting from now on, as they do for the next start. */
function leaveInJournal<T>(engine: Engine<T>, left: readonly Batch<T>[], reason: Error): void {
  let count = 0;
  for (const { lot } of left) {
    count += lot.size;
    for (const slot of lot.slots()) tellWaiters(slot, reason);
  }
  engine.ledger.inFlight -= count;
  const items = plural(count, 'item');
  engine.runtime.log.warn(
    'kept',
    () => `stopped with ${items} left in the journal for the next start.`,
  );
}

async function deadLetter<T>(engine: Engine<T>, left: Batch<T>[], reason: Error): Promise<void> {
  const { deadLetters, post, runtime } = engine;
  for (const batch of left) batch.error ??= reason;
  if (left.length > 0) void deadLetters.take(left, 'shutdown');
  const grace = runtime.clock.setTimer(() => post.interrupt(reason), GRACE_MS);
  await deadLetters.whenHandedOver();
  grace.cancel();
}
