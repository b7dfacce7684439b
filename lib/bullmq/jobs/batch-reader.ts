import { randomUUID } from 'node:crypto';
import type { DeadLetter } from '../../core/model/dead-letter.js';
import { type Codec, decodeItem } from '../../core/model/ports/codec.js';
import type { Part, Shipment, TransportHost } from '../../core/model/ports/transport.js';
import type { NewestValues } from '../letters/newest-values.js';
import { itemsOf, parkPart } from '../letters/parked-batch.js';
import type { Mark, Parking } from '../letters/parked-list.js';
import { type Failures, pickFailures } from '../letters/stored-failures.js';
import { ItemGroups } from './item-groups.js';
import { FormatFault, fromJobData, type PackedBatch } from './job-format.js';

type ReaderHost = Pick<TransportHost, 'type' | 'keyOf' | 'merges' | 'groupOf' | 'log'>;

/** Stands in where a redrive by the first release has not brought the letters' errors along. */
const OUTDATED = { name: 'Error', message: 'A later value of this key reached the processor.' };

/** Opens the data of jobs and of parked batches. */
export class BatchReader {
  constructor(
    private readonly host: ReaderHost,
    private readonly codec: Codec,
    /** For a Map. */
    private readonly newest: NewestValues | undefined,
  ) {}

  /** Throws a `FormatFault`, or whatever the codec does. */
  open(partition: number, data: unknown): OpenBatch {
    const { host, codec } = this;
    const packed = fromJobData(data);
    const items = packed.items.map((item) => decodeItem(codec, item));
    if (host.type !== 'queue' && !items.every((item) => this.isEntry(item))) {
      throw new FormatFault(`its items are not the entries of a ${host.type}`);
    }
    const { id, trigger, bytes, group } = packed;
    const shipment = { id, partition, trigger, bytes, group, items };
    // The instance that consumes need not have been given `merge`.
    const merges = packed.merges ?? host.merges;
    const groups =
      group === undefined && host.groupOf
        ? new ItemGroups(items, host.groupOf, host.log)
        : undefined;
    return new OpenBatch(packed, shipment, merges, groups, codec, this.newest);
  }

  tryOpen(partition: number, data: unknown): OpenBatch | undefined {
    try {
      return this.open(partition, data);
    } catch {
      return undefined;
    }
  }

  /** A key that cannot be compared would fail the job each time that it came round. */
  private isEntry(item: unknown): boolean {
    const entry = Object(item) as { key?: unknown };
    if (typeof entry.key === 'string' || typeof entry.key === 'number') return true;
    try {
      this.host.keyOf(entry);
      return 'key' in entry;
    } catch {
      return false;
    }
  }
}

/** A batch with its items decoded, and what a Map's parked keys have to do with it. */
export class OpenBatch {
  readonly whole: Part;
  /** For a Map's batch that was parked, the mark that each entry got then. Otherwise empty. */
  readonly marks: readonly Mark[];

  constructor(
    private readonly packed: PackedBatch,
    readonly shipment: Shipment<unknown>,
    /** Whether a later value of a key does not stand for an earlier one. */
    readonly merges: boolean,
    /** For a batch from before `groupBy` was set. */
    readonly groups: ItemGroups | undefined,
    private readonly codec: Codec,
    private readonly newest: NewestValues | undefined,
  ) {
    const { id, parkedAs } = packed;
    this.whole = { id, indexes: [...shipment.items.keys()] };
    this.marks = (parkedAs !== undefined && newest?.marksFor(parkedAs, shipment.items)) || [];
  }

  /** The shipment, under the group of this part of it. */
  shipmentOf(part: Part): Shipment<unknown> {
    const { shipment, groups } = this;
    return groups ? { ...shipment, group: groups.commonTo(part) } : shipment;
  }

  /** A letter for each item of `part`, which has had no call of its own. */
  lettersOf(
    part: Part,
    failure: Pick<DeadLetter<unknown>, 'attempts' | 'reason'>,
    errorAt: (place: number) => unknown,
  ): DeadLetter<unknown>[] {
    const { items, partition, group } = this.shipmentOf(part);
    const facts = {
      ...failure,
      partition,
      batchId: part.id,
      ...(group !== undefined && { group }),
    };
    return part.indexes.map((index, at) => ({ item: items[index], error: errorAt(at), ...facts }));
  }

  /** The letters of a part whose items `groupBy` refuses. */
  refusedLetters(part: Part): DeadLetter<unknown>[] | undefined {
    const errors = this.groups?.refusalsOf(part);
    return (
      errors && this.lettersOf(part, { attempts: 0, reason: 'nonRetryable' }, (at) => errors[at])
    );
  }

  marksOf({ indexes }: Part): Mark[] {
    return this.marks.length === 0 ? [] : indexes.map((index) => this.marks[index] as Mark);
  }

  /** Tells the entries that are still their key's newest from those that are not. */
  async sift(part: Part): Promise<{ standing: readonly number[]; stale: readonly number[] }> {
    const { indexes } = part;
    if (this.newest === undefined || this.marks.length === 0) {
      return { standing: indexes, stale: [] };
    }
    const stands = await this.newest.stand(this.marksOf(part));
    return {
      standing: indexes.filter((_, place) => stands[place]),
      stale: indexes.filter((_, place) => !stands[place]),
    };
  }

  /** New entries outdate the parked values of their keys, just before the processor has them. */
  async supersede({ indexes }: Part): Promise<void> {
    if (this.packed.parkedAs !== undefined) return;
    await this.newest?.supersede(indexes.map((index) => this.shipment.items[index]));
  }

  parking(part: Part, failures: Failures, mayRetry: boolean): Parking {
    const { partition, group } = this.shipmentOf(part);
    const parked = parkPart(partition, { ...this.packed, group }, part, failures, mayRetry);
    // Decoded anew, since the processor may have changed the entries that it was given.
    const marks = this.newest?.marksFor(parked.id, itemsOf(parked, this.codec) ?? []) ?? [];
    return { parked, marks };
  }

  /** Outdated patches stay parked until they are cleared. Without marks, no redrive sends them. */
  staleParking(indexes: readonly number[], all = this.packed.failures): Parking {
    const failures: Failures =
      all?.letters.length === this.whole.indexes.length
        ? pickFailures(all, indexes)
        : { errors: [OUTDATED], letters: indexes.map(() => [0, 0, 'exhausted']) };
    const { whole, shipment } = this;
    const part = indexes.length === whole.indexes.length ? whole : { id: randomUUID(), indexes };
    return { parked: parkPart(shipment.partition, this.packed, part, failures, false), marks: [] };
  }
}
