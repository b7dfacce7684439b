import { existsSync, readdirSync, statfsSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Site } from './site.js';

/** A table that has not been written for this long is finished. */
const SETTLED_MS = 10_000;

/** All in bytes. */
export interface DiskUse {
  /** LevelDB's files, and among them its logs, and its LOG and MANIFEST. */
  readonly files: number;
  readonly logs: number;
  readonly diary: number;
  /** Those files, the reserve and what is free. `Infinity` where the system does not say. */
  readonly volume: number;
}

/** Measures a journal's files and its volume. It is synchronous, as a write is, and never throws. */
export class DiskGauge {
  private settled = new Map<string, number>();

  constructor(private readonly site: Site) {}

  measure(): DiskUse {
    const freeBefore = this.freeBytes();
    const use = { files: 0, logs: 0, diary: 0 };
    const settled = new Map<string, number>();
    for (const name of attempt(() => readdirSync(this.site.recordsPath)) ?? []) {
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
    const reserve = attempt(() => statSync(this.site.reservePath).size) ?? 0;
    // A compaction may write or delete meanwhile, and the lesser figure is the safe one.
    return { ...use, volume: use.files + reserve + Math.min(freeBefore, this.freeBytes()) };
  }

  private freeBytes(): number {
    let path = this.site.directory;
    while (!existsSync(path) && path !== dirname(path)) path = dirname(path);
    const stats = attempt(() => statfsSync(path));
    if (stats === undefined || stats.blocks === 0) return Infinity;
    return stats.bsize * (process.geteuid?.() === 0 ? stats.bfree : stats.bavail);
  }
}

function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
