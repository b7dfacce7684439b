import { ParkedBatch, type ParkedLetters } from '../lanes/letters.js';
import { reportLeft } from '../deliver/failures.js';
import { LATE_FIX } from '../deliver/policy.js';
import type { LaneSet } from '../lanes/lane-set.js';
import type { Ledger } from '../model/ledger.js';
import type { ParkedRecord, Parking } from '../model/ports/journal.js';
import { LANE_LINE } from '../model/ports/lease.js';
import type { ItemRecord } from '../model/record.js';
import { groupOf, type Route } from '../model/route.js';
import type { Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Decoded } from './replay-decoder.js';

type Letter<T> = Decoded<T, ParkedRecord>;

/** Parks a journal's letters again, in the batches that they were parked in. */
export class LetterRestorer<T> {
  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Pick<
      Settings,
      'type' | 'partitions' | 'retry' | 'redrivesOvertaken'
    >,
    private readonly ledger: Ledger,
    private readonly letters: Pick<ParkedLetters<T>, 'add' | 'save' | 'saveAll'>,
    private readonly lanes: LaneSet<T>,
  ) {}

  restore(
    all: readonly Letter<T>[],
    toRecord: (letter: Letter<T>) => ItemRecord<T> | undefined,
  ): void {
    const { ledger, letters } = this;
    const { type, partitions } = this.settings;
    const batches = new Map<string, ParkedBatch<T>>();
    const scattered = new Set<ParkedBatch<T>>();
    ledger.atomically(() => {
      for (const letter of all) {
        const record = toRecord(letter);
        if (record === undefined) continue;
        const { id, parking, route } = letter.stored;
        // If `partitions` has changed, a Map's entries follow their keys. Other batches stay whole.
        const partition = (type === 'map' ? route : parking.partition) % partitions;
        const group = groupOf(record.route);
        const lane = group === undefined ? partition : record.route;
        const name = JSON.stringify([parking.batch?.id ?? id, group ?? partition]);
        const batch = batches.get(name) ?? this.batchOf(parking, lane);
        batches.set(name, batch);
        if (group === undefined && route % partitions !== partition) scattered.add(batch);
        ledger.written++;
        ledger.deadLettered++;
        ledger.changeHeld(1, record.bytes);
        letters.add(record, batch, parking.error);
        if ((record.isSuperseded === true) !== parking.superseded) letters.save(record);
      }
      for (const batch of scattered) if (!batch.isOvertaken) this.overtake(batch);
      for (const batch of batches.values()) {
        if (this.lanes.turns.wants(batch)) this.lanes.at(batch.route).retryLater(batch);
      }
      this.lanes.turns.restored();
    });
  }

  /** Its keys have moved to other lanes, which do not wait for it. */
  private overtake(batch: ParkedBatch<T>): void {
    const { retry, redrivesOvertaken } = this.settings;
    batch.isOvertaken = true;
    if (redrivesOvertaken || !retry.autoRedrive || !batch.facts.isAutomatic) return;
    this.letters.saveAll(batch);
    const why = `partitions has changed, and this Queue keeps order; ${LATE_FIX}`;
    reportLeft(this.runtime, batch.letters.size, why);
  }

  private batchOf(
    { batch: note, partition, reason, attempts }: Parking,
    lane: Route,
  ): ParkedBatch<T> {
    const {
      id,
      partOf,
      size = 1,
      parkedAt = 0,
      isAutomatic = false,
      line = LANE_LINE,
    } = note ?? {};
    const facts = { id, partOf, size, partition, reason, attempts, parkedAt, isAutomatic, line };
    const parkedSince = this.runtime.clock.now() - (Date.now() - parkedAt);
    const batch = new ParkedBatch<T>(facts, lane, parkedSince);
    batch.isOvertaken = note?.isOvertaken === true;
    return batch;
  }
}
