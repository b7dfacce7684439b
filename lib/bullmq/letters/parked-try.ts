import { randomUUID } from 'node:crypto';
import type { Part, TransportHost } from '../../core/model/ports/transport.js';
import type { BatchReader, OpenBatch } from '../jobs/batch-reader.js';
import type { LetterStore } from './letter-store.js';
import { type ParkedBatch, parseParked } from './parked-batch.js';
import type { Parking } from './parked-list.js';
import { pickFailures, storeFailures } from './stored-failures.js';

/**
 * Gives a parked batch one call. Its record stays in the list meanwhile, and whatever the call
 * makes of it, a division included, is in Redis before there is another.
 */
export class ParkedTry {
  constructor(
    private readonly host: Pick<TransportHost, 'tryOnce' | 'deadLetter'>,
    private readonly reader: BatchReader,
    private readonly store: Pick<LetterStore, 'replace'>,
  ) {}

  /** Resolves with whether the next in line may follow. */
  async run(record: string, signal: AbortSignal): Promise<boolean> {
    const parked = parseParked(record);
    const batch = parked && this.reader.tryOpen(parked.partition, parked.job);
    if (parked === undefined || batch === undefined) return false;
    const replace = (rest: Parking[], where?: 'end'): Promise<void> =>
      this.store.replace(record, { parked, marks: batch.marks }, rest, signal, where);

    const { standing, stale } = await batch.sift(batch.whole);
    if (stale.length > 0) {
      await replace(shrink(parked, batch, standing, stale));
      return true;
    }

    // Each group moves to a lane of its own, where a dead one holds up no other.
    const moved = batch.groups
      ?.split(batch.whole)
      .map((part) => parkingOfGroup(parked, batch, part));
    if (moved) {
      await replace(moved, 'end');
      return true;
    }

    const left = await this.host.tryOnce(batch.shipment, parked.letters[0]?.[1] ?? 0, signal);
    const rest: Parking[] = [];
    let isStuck = false;
    for (const { letters, ...part } of left) {
      const mayRetry = letters?.[0]?.reason !== 'nonRetryable';
      isStuck ||= mayRetry && letters !== undefined;
      if (mayRetry && part.id === batch.whole.id) return !isStuck;
      if (letters && !mayRetry && (await this.host.deadLetter(letters))) continue;
      const failures = letters ? storeFailures(letters) : pickFailures(parked, part.indexes);
      rest.push(batch.parking(part, failures, mayRetry));
    }
    await replace(rest);
    return !isStuck;
  }
}

/** What `groupBy` refuses is left for a person. */
function parkingOfGroup(parked: ParkedBatch, batch: OpenBatch, part: Part): Parking {
  const refused = batch.refusedLetters(part);
  const failures = refused ? storeFailures(refused) : pickFailures(parked, part.indexes);
  return batch.parking(part, failures, refused === undefined);
}

/** Fewer entries are another batch, and so take another id. */
function shrink(
  parked: ParkedBatch,
  batch: OpenBatch,
  standing: readonly number[],
  stale: readonly number[],
): Parking[] {
  const rest: Parking[] = [];
  if (batch.merges) rest.push(batch.staleParking(stale, parked));
  if (standing.length > 0) {
    const part = { id: randomUUID(), indexes: standing };
    rest.push(batch.parking(part, pickFailures(parked, standing), true));
  }
  return rest;
}
