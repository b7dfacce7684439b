/**
 * The partitions that were written to, oldest write first, so that `dropOldest` finds the oldest
 * item of the whole buffer in constant time and two bytes an item.
 *
 * Nothing tells it when items leave. They leave a partition oldest first, so while a partition
 * has more entries than items, its first entry is stale.
 */
export class ArrivalLog {
  private entries = new Uint16Array(64);
  private start = 0;
  private end = 0;
  private readonly counts: Float64Array;

  constructor(private readonly partitions: readonly { readonly droppable: number }[]) {
    this.counts = new Float64Array(partitions.length);
  }

  /** Call it before the item is added. */
  record(partition: number): void {
    if (this.end === this.entries.length) this.compact();
    this.entries[this.end++] = partition;
    this.counts[partition]!++;
  }

  /** The partition whose first droppable item is the oldest, which the caller must drop. */
  takeOldest(): number | undefined {
    while (this.start < this.end) {
      const partition = this.entries[this.start++]!;
      const isStale = this.isStale(partition);
      this.counts[partition]!--;
      if (!isStale) return partition;
    }
    return undefined;
  }

  private isStale(partition: number): boolean {
    return this.counts[partition]! > this.partitions[partition]!.droppable;
  }

  private compact(): void {
    let live = 0;
    for (const partition of this.entries.subarray(this.start, this.end)) {
      if (this.isStale(partition)) this.counts[partition]!--;
      else this.entries[live++] = partition;
    }
    const entries = new Uint16Array(Math.max(64, 2 * live));
    entries.set(this.entries.subarray(0, live));
    this.entries = entries;
    this.start = 0;
    this.end = live;
  }
}
