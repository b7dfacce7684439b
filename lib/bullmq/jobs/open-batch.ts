import { createHash } from 'node:crypto';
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
import {
  type BufferKeys,
  type Failures,
  FormatFault,
  fromJobData,
  itemsOf,
  type PackedBatch,
  parkPart,
  pickFailures,
} from '../formats.js';
import type { Mark, Parking } from '../letters/letter-store.js';
import type { RedisLink } from '../redis/redis-link.js';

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
    const { id, trigger, bytes, group, order } = packed;
    const shipment = { id, partition, trigger, bytes, group, order, items };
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

/**
 * Knows which parked Map values are still the newest of their key. Parking an entry marks its key,
 * and a later entry for that key takes the mark away. A redrive is checked against the marks when
 * its turn comes, not when it is asked for, since newer values may be queued ahead of it.
 */
export class NewestValues {
  constructor(
    private readonly link: RedisLink,
    private readonly keys: BufferKeys,
    private readonly host: TransportHost,
  ) {}

  marksFor(parkedId: string, entries: readonly unknown[]): Mark[] {
    return entries.map((entry) => [this.fieldOf(entry), `${parkedId} ${versionOf(entry)}`]);
  }

  /** Unmarks the keys of entries that are about to reach the processor. */
  async supersede(entries: readonly unknown[]): Promise<void> {
    const { link, keys } = this;
    if (!Number(await link.outwait(link.client.exists(keys.parkedKeys)))) return;
    const fields = entries.map((entry) => this.fieldOf(entry));
    const values = await this.read(fields);
    const superseded = fields.filter((_, index) => {
      const value = values[index];
      return value && !isStale(versionOf(entries[index]), BigInt(value.split(' ')[1] ?? 0));
    });
    if (superseded.length > 0) {
      await link.outwait(link.client.call('HDEL', [keys.parkedKeys, ...superseded]));
    }
  }

  /** Whether each of these marks is still in place. */
  async stand(marks: readonly Mark[]): Promise<boolean[]> {
    const values = await this.read(marks.map(([field]) => field));
    return marks.map(([, value], index) => values[index] === value);
  }

  private async read(fields: readonly string[]): Promise<(string | null)[]> {
    const values = this.link.client.call('HMGET', [this.keys.parkedKeys, ...fields]);
    return (await this.link.outwait(values)) as (string | null)[];
  }

  /** A key may be long, or text that UTF-8 cannot hold. */
  private fieldOf(entry: unknown): string {
    return createHash('sha256')
      .update(spell(this.host.buffer, (entry as { key: unknown }).key), 'utf16le')
      .digest('base64url');
  }
}

function versionOf(entry: unknown): bigint {
  const { version } = entry as { version?: unknown };
  return typeof version === 'bigint' || Number.isInteger(version) ? BigInt(version as number) : 0n;
}

/** A late `putNewer` from another instance is older than the parked value. A `put` never is. */
function isStale(version: bigint, parkedVersion: bigint): boolean {
  return version !== 0n && version < parkedVersion;
}
