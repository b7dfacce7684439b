import { totalmem } from 'node:os';
import { GCProfiler, getHeapStatistics } from 'node:v8';
import { resourceLimits } from 'node:worker_threads';

const CRITICAL_SHARE = 0.85;
/** Collections are followed from here on, so that the one that passes the mark is not missed. */
const WATCHED_SHARE = 0.6;
const LOWEST_CRITICAL_SHARE = 0.65;
const MEGABYTE = 2 ** 20;

/** The number that a flag of this process was last given, or 0. */
function flag(name: string): number {
  const flags = `${process.env.NODE_OPTIONS ?? ''} ${process.execArgv.join(' ')}`;
  const given = flags.replaceAll('_', '-').matchAll(new RegExp(`-${name}[= ]"?([\\d.]+)`, 'g'));
  return Number([...given].at(-1)?.[1] ?? 0);
}

/** The size at which V8 ends the process. Its own figure includes the young generation's reserve. */
function heapLimit(): number {
  const total = getHeapStatistics().heap_size_limit;
  const memory = Math.min(totalmem(), process.constrainedMemory() || Infinity);
  const stated =
    (flag('max-old-space-size-percentage') / 100) * memory ||
    (flag('max-old-space-size') || (resourceLimits.maxOldGenerationSizeMb ?? 0)) * MEGABYTE;
  if (stated > 0) return Math.min(total, stated);
  // The young generation is three semi-spaces.
  const young = 3 * flag('max-semi-space-size') * MEGABYTE;
  return young > 0 && young < total ? total - young : Math.max(total - 48 * MEGABYTE, total * 0.8);
}

/** A large young generation, as Node 24 has, can fill a small heap between two major collections. */
function criticalSize(limit: number, young: number): number {
  const size = Math.min(CRITICAL_SHARE * limit, limit - young / 2);
  return Math.max(LOWEST_CRITICAL_SHARE * limit, size);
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
    const { used_heap_size: used, heap_size_limit: total } = getHeapStatistics();
    const last = this.profiler?.stop().statistics.findLast(({ gcType }) => /^Mark/.test(gcType));
    this.afterCollection = Math.min(
      used,
      last?.afterGC.heapStatistics.usedHeapSize ?? this.afterCollection,
    );
    this.profiler = used > WATCHED_SHARE * limit ? new GCProfiler() : undefined;
    this.profiler?.start();
    return this.afterCollection > criticalSize(limit, total - limit);
  }

  close(): void {
    this.profiler = void this.profiler?.stop();
    this.afterCollection = 0;
  }
}
