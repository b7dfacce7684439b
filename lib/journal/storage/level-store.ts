import { statSync } from 'node:fs';
import { readFile, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { FIRST_KEY, LAST_KEY, segmentKey } from '../format/keys.js';
import { openDatabase, pagesOf, type Database } from './database.js';
import { type Claim, lockDirectory, type Unlock } from './directory-lock.js';
import { checkManifest, claimManifest, syncDirectory } from './manifest.js';
import { assertReadable, filesIn } from './readable.js';
import type { Reserve } from './reserve.js';
import { finishSalvage, isConsistent, rescue, salvage } from './salvage.js';
import { isCorruption, type Site } from './site.js';

/** The most that a close waits for. Most of it is deleted, and so is only read. */
const PIECE_BYTES = 256 << 20;

export type Operation =
  | { readonly type: 'put'; readonly key: string; readonly value: Buffer }
  | { readonly type: 'del'; readonly key: string };

/**
 * The LevelDB of one journal. After a failed call, the next one begins by reopening it. If its
 * files have been deleted, moved or replaced, the next call begins by writing them again.
 */
export class LevelStore {
  private unlock: Unlock | undefined;
  /** Never for a directory with data: where CURRENT is missing, LevelDB would delete it. */
  private createIfMissing = false;
  private database: Database | undefined;
  /** Undefined until the first use and after a failure. */
  private usable: Promise<Database> | undefined;
  /** Which file the database has as its LOCK. Since that stays open, no other can get its number. */
  private lockFile: bigint | undefined;
  /** From when it is found displaced until its files are back. */
  private isLost = false;
  private compaction: Promise<void> | undefined;
  private isClosing = false;

  constructor(
    private readonly site: Site,
    private readonly reserve: Reserve,
  ) {}

  async open(claim: Claim, signal: AbortSignal): Promise<void> {
    const { site, reserve } = this;
    const lock = async (): Promise<Unlock> => {
      await assertReadable(this.path);
      return reserve.spendOn(() => lockDirectory(site));
    };
    this.unlock = await claim(site, lock, signal);
    const manifest = await checkManifest(site);
    const markAsOurs = (): Promise<void> => reserve.spendOn(() => claimManifest(site, manifest));
    if (manifest === undefined) await markAsOurs();
    await finishSalvage(this.path);
    const files = await filesIn(this.path);
    this.createIfMissing = !files.some((file) => /\.(ldb|log)$/.test(file));
    if (!(this.createIfMissing || files.includes('CURRENT')) || !(await this.isSound())) {
      await this.database?.close();
      this.usable = this.lockFile = undefined;
      site.reportSalvage(await reserve.spendOn(() => salvage(this.path)));
    }
    if (this.createIfMissing) await syncDirectory(site.directory);
    this.createIfMissing = false;
    // Last, so that a journal which fails to open is still that of the release that wrote it.
    if (manifest !== undefined) await markAsOurs();
  }

  /** Visits every entry in key order, holding one page at a time. */
  scan(visit: (key: string, value: Buffer) => void): Promise<void> {
    return this.use(async (database) => {
      for await (const page of pagesOf(database))
        for (const [key, value] of page) visit(key, value);
    });
  }

  getMany(keys: string[]): Promise<(Buffer | undefined)[]> {
    return this.use((database) => database.getMany(keys, { fillCache: false }));
  }

  /** LevelDB would go on writing to a deleted log, for megabytes, and report success. */
  get isDisplaced(): boolean {
    return this.isLost || (this.lockFile !== undefined && this.lockFile !== this.findLockFile());
  }

  /** All or nothing, and synced on a thread of the pool. */
  async write(operations: Operation[]): Promise<void> {
    do await this.use((database) => database.batch(operations, { sync: true }));
    while (this.isDisplaced);
  }

  /** The size of the table files, with what is deleted but not yet dropped from them. */
  tableBytes(): Promise<number> {
    return this.use((database) => database.approximateSize(FIRST_KEY, LAST_KEY));
  }

  /**
   * Drops what is deleted up to `lastKey` from the files. Reads and writes go on meanwhile. A close
   * has to wait for a compaction, so gigabytes go in pieces, and those left at a close are skipped.
   * `segments` is how many numbers segments have had.
   */
  compact(lastKey: string, segments = 0): Promise<void> {
    const keyAt = (segment: number): string => {
      const key = segment === segments ? lastKey : segmentKey(segment, 0);
      return key < lastKey ? key : lastKey;
    };
    const piece = async (database: Database, from: number, to: number): Promise<void> => {
      const [start, end] = [from === 0 ? FIRST_KEY : keyAt(from), keyAt(to)];
      if (start >= end) return;
      const isLarge = to - from > 1 && (await database.approximateSize(start, end)) > PIECE_BYTES;
      if (!isLarge) return database.compactRange(start, end);
      const middle = Math.floor((from + to) / 2);
      await piece(database, from, middle);
      if (!this.isClosing) await piece(database, middle, to);
    };
    return (this.compaction = this.use((database) => piece(database, 0, segments)));
  }

  /** Drops all that is deleted from the files. No other write may run meanwhile. */
  async purge(startsNewDiary: boolean): Promise<void> {
    if (startsNewDiary) this.usable = undefined;
    await this.use(async (database) => {
      // What leaves the log may land below all other tables, where a compaction passes it by. It
      // is taken up only with a table above it, which these two deletions make.
      await database.compactRange(FIRST_KEY, FIRST_KEY);
      await database.batch([FIRST_KEY, LAST_KEY].map((key) => ({ type: 'del', key })));
      await database.compactRange(FIRST_KEY, LAST_KEY);
    });
  }

  /** The caller has no read or write in progress, and makes none afterwards. */
  async close(erases: boolean): Promise<void> {
    const { unlock } = this;
    this.unlock = undefined;
    this.isClosing = true;
    try {
      await this.compaction?.catch(() => undefined);
      await this.usable?.catch(() => undefined);
      await this.database?.close();
      await this.reserve.settle();
      if (erases) await this.erase();
    } finally {
      await unlock?.();
    }
  }

  private get path(): string {
    return this.site.recordsPath;
  }

  /** Renamed first, since half of a database would bring deleted records back. */
  private async erase(): Promise<void> {
    const erased = `${this.path}.erased`;
    await rm(erased, { recursive: true, force: true });
    await rename(this.path, erased);
    await syncDirectory(this.site.directory);
    await rm(erased, { recursive: true });
  }

  private use<T>(work: (database: Database) => Promise<T>): Promise<T> {
    return this.reserve.spendOn(async () => {
      if (!this.isLost && this.isDisplaced) {
        this.site.reportDeleted();
        this.isLost = true;
        this.usable = undefined;
      }
      const usable = (this.usable ??= this.reopen());
      try {
        return await work(await usable);
      } catch (error) {
        // LevelDB either latches a write error, or would go on behind the torn end of its log,
        // where recovery loses what follows. Only a new log is safe.
        if (this.usable === usable) this.usable = undefined;
        throw error;
      }
    });
  }

  private async reopen(): Promise<Database> {
    if (this.isLost) await this.putBack();
    this.lockFile = undefined;
    await this.database?.close();
    await assertReadable(this.path);
    this.database = await openDatabase(this.path, this.createIfMissing);
    this.lockFile = this.findLockFile();
    this.site.reportDamagedLog(await this.droppedBytes());
    return this.database;
  }

  private async putBack(): Promise<void> {
    const { site, unlock } = this;
    // The lock went with the directory.
    this.unlock = undefined;
    await unlock?.();
    this.unlock = await lockDirectory(site);
    await rescue(this.database!, site);
    this.reserve.forget();
    this.lockFile = undefined;
    this.isLost = false;
  }

  private findLockFile(): bigint | undefined {
    try {
      return statSync(join(this.path, 'LOCK'), { bigint: true }).ino;
    } catch {
      return undefined;
    }
  }

  private isSound(): Promise<boolean> {
    return this.use(isConsistent).catch((error: unknown) => {
      if (isCorruption(error)) return false;
      throw error;
    });
  }

  /** Recovery skips the damaged parts of a log, and says so only in LevelDB's own diary. */
  private async droppedBytes(): Promise<number> {
    const diary = await readFile(join(this.path, 'LOG'), 'utf8').catch(() => '');
    const drops = [...diary.matchAll(/: dropping (\d+) bytes/g)];
    return drops.reduce((sum, [, bytes]) => sum + Number(bytes), 0);
  }
}
