import { existsSync, readdirSync, realpathSync, statfsSync, type StatsFs, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { heldDirectories } from './directory-lock.js';
import { type Site, WORKER } from './site.js';

/** A table that has not been written for this long is finished. */
const SETTLED_MS = 10_000;
const MAX_PAGE_BYTES = 64 * 1024;
/** The `type` of ZFS, NFS and CephFS on Linux. */
const HAVE_LARGE_FRAGMENTS = new Set([0x2fc12fc1, 0x6969, 0xc36400]);

/** A volume's size and what is free of it, in bytes. */
interface Space {
  readonly size: number;
  readonly free: number;
}

const UNKNOWN: Space = { size: Infinity, free: Infinity };

/** All in bytes. */
export interface DiskUse {
  /** LevelDB's files, and among them its logs, and its LOG and MANIFEST. */
  readonly files: number;
  readonly logs: number;
  readonly diary: number;
  /** Those files, the reserve and what is free. `Infinity` where the system does not say. */
  readonly volume: number;
  /** The whole volume, or `Infinity` likewise. */
  readonly size: number;
}

/** Measures a journal's files and its volume. It is synchronous, as a write is, and never throws. */
export class DiskGauge {
  private settled = new Map<string, number>();

  constructor(private readonly site: Site) {}

  measure(): DiskUse {
    const before = this.space();
    const use = { files: 0, logs: 0, diary: 0 };
    const settled = new Map<string, number>();
    for (const name of namesIn(this.site.recordsPath)) {
      let size = this.settled.get(name);
      if (size === undefined) {
        const stats = attempt(() => statSync(join(this.site.recordsPath, name)));
        size = stats?.size ?? 0;
        const isSettled = stats !== undefined && Date.now() - stats.mtimeMs > SETTLED_MS;
        if (isSettled && name.endsWith('.ldb')) settled.set(name, size);
      } else {
        settled.set(name, size);
      }
      use.files += size;
      if (name.endsWith('.log')) use.logs += size;
      else if (!name.endsWith('.ldb')) use.diary += size;
    }
    this.settled = settled;
    const reserve = sizeOf(this.site.reservePath);
    // A compaction may write or delete meanwhile, and the lesser figure is the safe one.
    const free = Math.min(before.free, this.space().free);
    return { ...use, size: before.size, volume: use.files + reserve + free };
  }

  /** The files and reserve of the volume's other journals: this process's, and its sharers'. */
  neighbours(): { files: number; reserve: number }[] {
    const own = attempt(() => realpathSync(this.site.directory));
    if (own === undefined) return [];
    const root = WORKER.test(basename(own)) ? dirname(own) : own;
    const workers = namesIn(root).filter((name) => WORKER.test(name));
    const all = new Set([...heldDirectories(), root, ...workers.map((name) => join(root, name))]);
    const device = deviceOf(own);
    return [...all]
      .filter((directory) => directory !== own && deviceOf(directory) === device)
      .map((directory) => {
        const { recordsPath, reservePath } = this.site.at(directory);
        const sizes = namesIn(recordsPath).map((name) => sizeOf(join(recordsPath, name)));
        return { files: sizes.reduce((sum, size) => sum + size, 0), reserve: sizeOf(reservePath) };
      });
  }

  private space(): Space {
    let path = this.site.directory;
    while (!existsSync(path) && path !== dirname(path)) path = dirname(path);
    return spaceOf(attempt(() => statfsSync(path)));
  }
}

/**
 * Blocks are counted in fragments, whose size only a recent Node tells. Docker's shared folders
 * have a `bsize` of 256 fragments, so a large one is believed only where the two are the same.
 */
export function spaceOf(stats: (StatsFs & { frsize?: number }) | undefined): Space {
  if (stats === undefined || stats.blocks === 0) return UNKNOWN;
  const isSure = stats.bsize <= MAX_PAGE_BYTES || HAVE_LARGE_FRAGMENTS.has(stats.type);
  const unit = stats.frsize || (isSure ? stats.bsize : undefined);
  if (unit === undefined) return UNKNOWN;
  const free = process.geteuid?.() === 0 ? stats.bfree : stats.bavail;
  return { size: unit * stats.blocks, free: unit * free };
}

const namesIn = (path: string): string[] => attempt(() => readdirSync(path)) ?? [];
const sizeOf = (path: string): number => attempt(() => statSync(path).size) ?? 0;
const deviceOf = (path: string): number | undefined => attempt(() => statSync(path).dev);

function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
