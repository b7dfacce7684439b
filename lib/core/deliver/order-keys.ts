import type { Batch, Order } from '../model/batch.js';
import { contentHash } from '../model/content-hash.js';
import { FREE_LINE, LANE_LINE } from '../model/ports/lease.js';
import { isRecord } from '../model/record.js';
import type { GivenOptions, Settings } from '../options/settings.js';

/** The key of each item of a batch, or one key for all. */
export type ItemKeys = readonly number[] | number;

/**
 * Says which items may not pass each other: those with equal keys. A key is named as the line in
 * which its letters stand, so by its hash, or as `FREE_LINE` for an item that has none. All of a
 * lane that keeps order, and does not know its keys, has the key `LANE_LINE`.
 */
export class OrderKeys<T> {
  private readonly partitionKey: unknown;

  constructor(
    private readonly settings: Settings,
    options: GivenOptions,
  ) {
    this.partitionKey = options.partitionKey;
  }

  /** What a transport's consumer has to know of a batch, since it does not see the writes. */
  orderOf({ trigger, mayBeStored }: Batch<T>): Order | undefined {
    // An earlier process may have given keys with its writes.
    const order = trigger === 'replay' || mayBeStored ? 'lane' : this.ownOrder;
    return order === 'lane' ? undefined : order;
  }

  of({ list, order }: Batch<T>): ItemKeys {
    const { type, hasGroups, partitions } = this.settings;
    if (type !== 'queue') return list.items().map((entry) => hashOf(entry, keyOfEntry));
    if (hasGroups) return LANE_LINE;
    const [first] = list.members;
    const isOneLane = partitions === 1 && this.partitionKey === undefined;
    if (isRecord(first) && first.journalId !== undefined && !isOneLane) {
      // A journal keeps each item's route: its key's hash, or if it has none, a partition.
      return list
        .records()
        .map(({ route }) => ((route as number) < partitions ? FREE_LINE : (route as number)));
    }
    const { partitionKey } = this;
    if ((order ?? this.ownOrder) === 'none') return FREE_LINE;
    if ((order ?? this.ownOrder) === 'lane' || typeof partitionKey !== 'function') return LANE_LINE;
    return list.items().map((item) => hashOf(item, partitionKey as (item: T) => unknown));
  }

  /** It becomes `'lane'` with the first write that gives a key of its own. */
  get ownOrder(): Order {
    const { hasWrittenKeys, partitions } = this.settings;
    if (hasWrittenKeys) return 'lane';
    if (typeof this.partitionKey === 'function') return 'byKey';
    return this.partitionKey === undefined && partitions > 1 ? 'none' : 'lane';
  }
}

function keyOfEntry(entry: unknown): unknown {
  return (entry as { key: unknown }).key ?? null;
}

function hashOf<T>(item: T, keyOf: (item: T) => unknown): number {
  try {
    const key = keyOf(item);
    return key === undefined ? FREE_LINE : contentHash(key);
  } catch {
    return LANE_LINE;
  }
}

export function keyAt(keys: ItemKeys, index: number): number {
  return typeof keys === 'number' ? keys : keys[index]!;
}

/** The keys that earlier items hold back. */
export class HeldKeys {
  hasAll = false;
  private readonly keys = new Set<number>();

  has(key: number): boolean {
    return this.hasAll || (key === LANE_LINE ? this.keys.size > 0 : this.keys.has(key));
  }

  add(key: number): void {
    if (key === LANE_LINE) this.hasAll = true;
    else if (key !== FREE_LINE) this.keys.add(key);
  }

  addAll(keys: ItemKeys): void {
    if (typeof keys === 'number') this.add(keys);
    else for (const key of keys) this.add(key);
  }

  /** How many of a part's items it does not hold back. */
  freeIn(keys: ItemKeys, size: number): number {
    if (typeof keys === 'number') return this.has(keys) ? 0 : size;
    return keys.filter((key) => !this.has(key)).length;
  }
}
