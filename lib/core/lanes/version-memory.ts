import type { Version } from '../model/key-rules.js';

const CURSOR_LIFETIME = 4096;

/** The versions of the keys that were delivered last. */
export class VersionMemory {
  /** In order of delivery. */
  private readonly versions = new Map<unknown, Version>();
  // A fresh iterator would step over every deleted key, and an old one keeps outgrown tables alive.
  private oldest: Iterator<unknown> | undefined = undefined;
  private writes = 0;

  constructor(private readonly limit: number) {}

  get(id: unknown): Version | undefined {
    return this.versions.get(id);
  }

  remember(id: unknown, version: Version): void {
    this.versions.delete(id);
    this.versions.set(id, version);
    if (++this.writes % CURSOR_LIFETIME === 0) this.oldest = undefined;
    if (this.versions.size <= this.limit) return;
    this.oldest ??= this.versions.keys();
    this.versions.delete(this.oldest.next().value);
  }
}
