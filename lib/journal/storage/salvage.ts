import { existsSync } from 'node:fs';
import { appendFile, cp, mkdtemp, readdir, readFile, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ClassicLevel } from 'classic-level';
import { FIRST_KEY, LAST_KEY, parseKey } from '../format/keys.js';
import { openDatabase, pagesOf, type Database } from './database.js';
import { claimManifest, MANIFEST_FILE, syncDirectory } from './manifest.js';
import { filesIn } from './readable.js';
import { isCorruption, RECORDS, type Site } from './site.js';

/** The last bytes of every table. */
const TABLE_END = Buffer.from('57fb808b247547db', 'hex');

/**
 * Whether a scan and a look-up agree on every key. LevelDB does not verify a table's checksums as
 * it reads, and one damaged key or index entry can hide many sound ones without an error.
 */
export async function isConsistent(database: Database): Promise<boolean> {
  for await (const page of pagesOf(database)) {
    const keys = page.map(([key]) => key);
    if (keys.some((key) => parseKey(key) === undefined)) return false;
    const values = await database.getMany(keys, { fillCache: false });
    if (!page.every(([, value], at) => values[at]?.equals(value))) return false;
  }
  return true;
}

/**
 * Replaces the closed database at `path` with a new one of all that can be read from it, and
 * returns where the old one is kept. Until the last step, it changes nothing at `path`.
 */
export async function salvage(path: string): Promise<string> {
  const [repaired, rebuilt] = [`${path}.repaired`, `${path}.rebuilt`];
  for (const leftover of [repaired, rebuilt]) await rm(leftover, { recursive: true, force: true });
  await cp(path, repaired, { recursive: true });
  await completeTables(repaired);
  const source = await openRepaired(repaired);
  try {
    await build(rebuilt, async (target) => {
      // What a damaged key hides in one direction shows in the other.
      for (const reverse of [true, false]) await copy(source, target, reverse, isCorruption);
    });
  } finally {
    await source.close();
  }
  await rm(repaired, { recursive: true });

  const kept = await mkdtemp(join(dirname(path), 'damaged-'));
  await rename(path, join(kept, 'records'));
  await finishSalvage(path);
  return kept;
}

/**
 * Writes a database whose files have gone to its place again, and closes it. It can still be read,
 * as LevelDB has its tables open. A database that has taken the place is set aside. After a
 * failure, it can be called again.
 */
export async function rescue(source: Database, site: Site): Promise<void> {
  const { directory, recordsPath: path } = site;
  const rescued = `${path}.rescued`;
  if (source.status === 'open') {
    await rm(rescued, { recursive: true, force: true });
    await build(rescued, async (target) => {
      const isGone = (error: unknown): boolean => /\.(ldb|sst): No such file/.test(String(error));
      if (!(await copy(source, target, false, isGone))) site.reportPartlyRescued();
    });
    await source.close();
  }
  if ((await filesIn(path)).includes('CURRENT')) {
    const kept = await mkdtemp(join(directory, 'replaced-'));
    await cp(join(directory, MANIFEST_FILE), join(kept, MANIFEST_FILE)).catch(() => undefined);
    await rename(path, join(kept, RECORDS));
    site.reportSetAside(kept);
  }
  await rm(path, { recursive: true, force: true });
  await claimManifest(site, undefined);
  await rename(rescued, path);
  await syncDirectory(directory);
}

/** Makes a database, and leaves it closed with all of its content synced. */
async function build(path: string, fill: (target: Database) => Promise<void>): Promise<void> {
  const target = await openDatabase(path, true);
  try {
    await fill(target);
    // This moves all of it from the log, which was not synced, to tables, which are.
    await target.compactRange(FIRST_KEY, LAST_KEY);
    // A compaction keeps its failure for the next write.
    await target.del(FIRST_KEY, { sync: true });
  } finally {
    await target.close();
  }
}

/** The last step of a salvage, which is all that a crash can leave undone once the old database has moved. */
export async function finishSalvage(path: string): Promise<void> {
  if (existsSync(path) || !existsSync(`${path}.rebuilt`)) return;
  await rename(`${path}.rebuilt`, path);
  await syncDirectory(dirname(path));
}

/** Gives back its last bytes to each table that has lost no more than some of those. */
async function completeTables(path: string): Promise<void> {
  for (const name of (await readdir(path)).filter((file) => file.endsWith('.ldb'))) {
    const table = await readFile(join(path, name));
    const kept = table.subarray(table.lastIndexOf(TABLE_END[0]!));
    if (kept.length > 0 && kept.equals(TABLE_END.subarray(0, kept.length))) {
      await appendFile(join(path, name), TABLE_END.subarray(kept.length));
    }
  }
}

async function openRepaired(path: string): Promise<Database> {
  try {
    if (existsSync(join(path, 'CURRENT'))) return await openDatabase(path, false);
  } catch (error) {
    if (!isCorruption(error)) throw error;
  }
  await ClassicLevel.repair(path);
  return openDatabase(path, false);
}

/** Resolves with whether all could be read. It rejects for any error that is not `isExpected`. */
async function copy(
  source: Database,
  target: Database,
  reverse: boolean,
  isExpected: (error: unknown) => boolean,
): Promise<boolean> {
  // LevelDB steps over a block that it cannot read, and fails only at the end. With no reading
  // ahead, that failure takes no entry with it.
  const entries = source.iterator({ reverse, highWaterMarkBytes: 0 });
  try {
    for await (const [key, value] of entries) await target.put(key, value);
    return true;
  } catch (error) {
    if (!isExpected(error)) throw error;
    return false;
  }
}
