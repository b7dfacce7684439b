import type { Batch } from '../../core/model/batch.js';
import { spell } from '../../core/model/key-id.js';
import { type Codec, decodeItem } from '../../core/model/ports/codec.js';
import {
  batchOf,
  type Part,
  type Shipment,
  toPart,
  type TransportHost,
} from '../../core/model/ports/transport.js';
import { type Group, groupOf } from '../../core/model/route.js';
import type { NewestValues } from '../letters/newest-values.js';
import { itemsOf, parkPart } from '../letters/parked-batch.js';
import type { Mark, Parking } from '../letters/parked-list.js';
import { type Failures, pickFailures } from '../letters/stored-failures.js';
import { FormatFault, fromJobData, type PackedBatch } from './job-format.js';

/** Stands in where a redrive by the first release has not brought the letters' errors along. */
const OUTDATED = { name: 'Error', message: 'A later value of this key reached the processor.' };

/** Opens the data of jobs and of parked batches. */
export class BatchReader {
  constructor(
    readonly host: TransportHost,
    readonly codec: Codec,
    /** For a Map. */
    readonly newest: NewestValues | undefined,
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
    return new OpenBatch({ ...packed, merges: merges || undefined }, shipment, this);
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
      spell(this.host.buffer, entry.key);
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
  private readonly newest = this.reader.newest;
  /** The entries whose marks have been found gone. */
  private readonly stale = new Set<number>();
  /** The entries that have outdated the parked values of their keys. */
  private readonly announced = new Set<number>();

  constructor(
    private readonly packed: PackedBatch,
    private readonly shipment: Shipment<unknown>,
    private readonly reader: BatchReader,
  ) {
    const { id, partOf, parkedAs } = packed;
    this.whole = { id, partOf, indexes: [...shipment.items.keys()] };
    this.marks = (parkedAs !== undefined && this.newest?.marksFor(parkedAs, shipment.items)) || [];
  }

  get isRedrive(): boolean {
    return this.packed.parkedAs !== undefined;
  }

  /** Whether a later value of a key does not stand for an earlier one. */
  get merges(): boolean {
    return this.packed.merges === true;
  }

  /** A Map's redrive is checked now, and not when it was asked for: newer values may have queued. */
  async batchOf(part: Part): Promise<Batch<unknown>> {
    const batch = batchOf(this.reader.host.type, this.shipment, part);
    if (this.marks.length === 0) return batch;
    const stands = await this.newest!.stand(this.marksOf(part));
    const indexes = new Set([...stands.keys()].filter((place) => !stands[place]));
    for (const place of indexes) this.stale.add(part.indexes[place]!);
    if (indexes.size > 0) batch.stale = { indexes, arePatches: this.merges };
    return batch;
  }

  marksOf({ indexes }: Part): Mark[] {
    return this.marks.length === 0 ? [] : indexes.map((index) => this.marks[index] as Mark);
  }

  /** New entries outdate the parked values of their keys, just before the processor has them. */
  async supersede({ indexes }: Part): Promise<void> {
    const { newest, announced, shipment } = this;
    if (newest === undefined || this.isRedrive || announced.has(indexes[0]!)) return;
    await newest.supersede(indexes.map((index) => shipment.items[index]));
    for (const index of indexes) announced.add(index);
  }

  /** What the letters of these items were, before their redrive. */
  failuresAt(indexes: readonly number[]): Failures {
    const { failures } = this.packed;
    return failures?.letters.length === this.whole.indexes.length
      ? pickFailures(failures, indexes)
      : { errors: [OUTDATED], letters: indexes.map(() => [0, 0, 'exhausted']) };
  }

  parking(batch: Batch<unknown>, failures: Failures, line?: number): Parking {
    return this.parkingOf(toPart(batch), groupOf(batch.route), failures, line);
  }

  /** A stale entry gets no mark, so that no redrive sends it. */
  parkingOf(part: Part, group: Group | undefined, failures: Failures, line?: number): Parking {
    const { partition } = this.shipment;
    const parked = parkPart(
      partition,
      { ...this.packed, group },
      part,
      failures,
      line !== undefined,
    );
    // Decoded anew, since the processor may have changed the entries that it was given.
    const marks = this.newest?.marksFor(parked.id, itemsOf(parked, this.reader.codec) ?? []) ?? [];
    return { parked, line, marks: marks.filter((_, at) => !this.stale.has(part.indexes[at]!)) };
  }
}
