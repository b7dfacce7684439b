import { GCProfiler, getHeapStatistics } from 'node:v8';
import { resourceLimits } from 'node:worker_threads';

const CRITICAL_SHARE = 0.85;
/** Collections are followed from here on, so that the one that passes the mark is not missed. */
const WATCHED_SHARE = 0.6;

/** The size at which V8 ends the process. Its own figure includes the young generation's reserve. */
function heapLimit(): number {
  const flags = `${process.env.NODE_OPTIONS ?? ''} ${process.execArgv.join(' ')}`;
  const flagged = [...flags.matchAll(/--max[-_]old[-_]space[-_]size[= ](\d+)/g)].at(-1)?.[1];
  const megabytes = Number(flagged ?? resourceLimits.maxOldGenerationSizeMb ?? 0);
  const total = getHeapStatistics().heap_size_limit;
  return Math.min(
    total,
    megabytes > 0 ? megabytes * 2 ** 20 : Math.max(total - 48 * 2 ** 20, total * 0.8),
  );
}

/**
 * Says whether the heap is nearly full of what cannot be collected. Only a profiler tells of a
 * collection at once: an observer would be told after a burst of writes had ended the process.
 */
export class HeapGauge {
  private limit: number | undefined = undefined;
  private profiler: GCProfiler | undefined = undefined;
  private afterCollection = 0;

  /** While true, `isCritical` or `close` must be called now and then, or its notes pile up. */
  get isFollowing(): boolean {
    return this.profiler !== undefined;
  }

  isCritical(): boolean {
    const limit = (this.limit ??= heapLimit());
    const used = getHeapStatistics().used_heap_size;
    const last = this.profiler?.stop().statistics.findLast(({ gcType }) => /^Mark/.test(gcType));
    this.afterCollection = Math.min(
      used,
      last?.afterGC.heapStatistics.usedHeapSize ?? this.afterCollection,
    );
    this.profiler = used > WATCHED_SHARE * limit ? new GCProfiler() : undefined;
    this.profiler?.start();
    return this.afterCollection > CRITICAL_SHARE * limit;
  }

  close(): void {
    this.profiler = void this.profiler?.stop();
    this.afterCollection = 0;
  }
}
