import { randomBytes } from 'node:crypto';
import { appendFile, rm, stat, truncate } from 'node:fs/promises';
import { isVolumeFull, type Site } from './site.js';
import { Turns } from './turns.js';

const STEP_BYTES = 1 << 20;

/** Random, so that a file system cannot compress it away. */
let filler: Buffer | undefined;

/** A file that holds room on the volume, and is given up when the volume is full. */
export class Reserve {
  private readonly turns = new Turns();
  /** What it was last asked to be, which it is once the turns have ended. */
  private size: number | undefined;
  private releases = 0;

  constructor(private readonly site: Site) {}

  /** Brings its size between these bounds, if it can. The caller holds the directory's lock. */
  resize(least: number, most: number): void {
    if (this.size !== undefined && this.size >= Math.floor(least) && this.size <= most) return;
    // Ahead of the need, so that it is not written at every commit.
    const ample = Math.floor(Math.min(most, least + least / 16));
    this.size = Math.floor(Math.min(most, Math.max(this.size ?? 0, ample)));
    const { releases } = this;
    this.turns
      .take(async () => {
        const path = this.site.reservePath;
        let size = (await stat(path).catch(() => undefined))?.size ?? 0;
        if (most === 0) await rm(path, { force: true });
        else if (size > most) await truncate(path, Math.floor(most));
        while (size < ample && releases === this.releases) {
          const step = (filler ??= randomBytes(STEP_BYTES)).subarray(0, ample - size);
          await appendFile(path, step);
          size += step.length;
        }
      })
      .catch(() => undefined);
  }

  /** Its file may be gone, so the next `resize` looks. */
  forget(): void {
    this.size = undefined;
  }

  /** Frees its room, and returns whether it had any. */
  private release(): Promise<boolean> {
    this.releases++;
    this.size = 0;
    return this.turns.take(() =>
      rm(this.site.reservePath).then(
        () => true,
        () => false,
      ),
    );
  }

  /** Does the work, and once more with the reserve's room if the volume was full. */
  async spendOn<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      if (!isVolumeFull(error) || !(await this.release())) throw error;
      return work();
    }
  }

  /** Resolves when it is no longer being written. */
  settle(): Promise<void> {
    return this.turns.take(() => Promise.resolve());
  }
}
