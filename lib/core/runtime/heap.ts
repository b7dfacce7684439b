import { totalmem } from 'node:os';
import {
  GCProfiler,
  type GCProfilerResult,
  getHeapSpaceStatistics,
  getHeapStatistics,
} from 'node:v8';
import { resourceLimits } from 'node:worker_threads';

const CRITICAL_SHARE = 0.85;
/** Collections are followed from here on, so that the one that passes the mark is not missed. */
const WATCHED_SHARE = 0.6;
const LOWEST_CRITICAL_SHARE = 0.65;
/** Past this, garbage included, the next major collection may be the last. */
const LAST_SHARE = 0.9;
const MEGABYTE = 2 ** 20;
const NOTHING = { used: 0, pages: 0 };

/** The number that a flag of this process was last given, or 0. */
function flag(name: string): number {
  const flags = `${process.env.NODE_OPTIONS ?? ''} ${process.execArgv.join(' ')}`;
  const given = flags.replaceAll('_', '-').matchAll(new RegExp(`-${name}[= ]"?([\\d.]+)`, 'g'));
  return Number([...given].at(-1)?.[1] ?? 0);
}

/** The size at which V8 ends the process. Its own figure includes the young generation's reserve. */
export function heapLimit(): number {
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

/** V8's limit is on pages, and only two strings of 90 KB fit on one. More waste would be compacted. */
function taken(used: number, pages: number): number {
  return Math.min(pages, 1.5 * used);
}

/** These are mostly garbage, and do not count against the limit. */
function smallYoungObjects(): number {
  const space = getHeapSpaceStatistics().find(({ space_name: name }) => name === 'new_space');
  return space?.space_used_size ?? 0;
}

function leftBy({ afterGC }: GCProfilerResult['statistics'][number]): typeof NOTHING {
  const old = afterGC.heapSpaceStatistics.filter(({ spaceName }) => !spaceName.startsWith('new_'));
  const pages = old.reduce((sum, { spaceSize }) => sum + spaceSize, 0);
  return { used: afterGC.heapStatistics.usedHeapSize, pages };
}

/**
 * Says whether the heap is nearly full of what cannot be collected. Only a profiler tells of a
 * collection at once: an observer would be told after a burst of writes had ended the process.
 */
export class HeapGauge {
  private limit: number | undefined = undefined;
  private profiler: GCProfiler | undefined = undefined;
  /** What the last major collection left, and the pages that this takes. */
  private left = NOTHING;

  /** While true, `isCritical` or `close` must be called now and then, or its notes pile up. */
  get isFollowing(): boolean {
    return this.profiler !== undefined;
  }

  /** The size at which the process ends. */
  get size(): number {
    return (this.limit ??= heapLimit());
  }

  /** In bytes, garbage included. Until it `isHigh`, it is far from critical. */
  read(): { used: number; limit: number; isHigh: boolean } {
    const limit = this.size;
    const { used_heap_size: used, total_heap_size: pages } = getHeapStatistics();
    return { used, limit, isHigh: Math.max(used, taken(used, pages)) > WATCHED_SHARE * limit };
  }

  isCritical(): boolean {
    const { used, limit, isHigh } = this.read();
    const last = this.profiler?.stop().statistics.findLast(({ gcType }) => /^Mark/.test(gcType));
    if (last !== undefined) this.left = leftBy(last);
    this.profiler = isHigh ? new GCProfiler() : undefined;
    this.profiler?.start();
    if (used > LAST_SHARE * limit && used - smallYoungObjects() > LAST_SHARE * limit) return true;
    const live = Math.min(used, this.left.used);
    const young = getHeapStatistics().heap_size_limit - limit;
    return (
      live > criticalSize(limit, young) || taken(live, this.left.pages) > CRITICAL_SHARE * limit
    );
  }

  close(): void {
    this.profiler = void this.profiler?.stop();
    this.left = NOTHING;
  }
}
