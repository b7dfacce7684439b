import { mkdir, realpath, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { ClassicLevel } from 'classic-level';
import { isCorruption, rootCause, type Site } from './site.js';

// LevelDB drops the process's lock when that process tries for it twice, so it is never asked to.
// The set is global because the ESM and CommonJS builds may both be loaded.
const HELD = Symbol.for('nestjs-partitioned-buffer.journal.held');
const held = ((globalThis as { [HELD]?: Set<string> })[HELD] ??= new Set());

/**
 * Takes the directory, and returns the function that lets go of it. The lock is an empty LevelDB
 * of its own, since the one with the records has to be closed and opened after a failed write.
 */
export async function lockDirectory(site: Site): Promise<() => Promise<void>> {
  const inUse = (by: string, cause?: unknown): Error =>
    site.error('BUFFER_JOURNAL_IN_USE', `is in use by ${by}; give each its own directory`, cause);

  await mkdir(site.directory, { recursive: true });
  const path = join(await realpath(site.directory), 'lock');
  if (held.has(path)) throw inUse('another buffer of this process');
  held.add(path);
  try {
    const lock = await openLock(path);
    return () => lock.close().finally(() => held.delete(path));
  } catch (error) {
    held.delete(path);
    throw rootCause(error).code === 'LEVEL_LOCKED' ? inUse('another process', error) : error;
  }
}

async function openLock(path: string): Promise<ClassicLevel> {
  const lock = new ClassicLevel(path);
  try {
    await lock.open();
  } catch (error) {
    if (!isCorruption(error)) throw error;
    // It holds nothing, and without this file LevelDB starts it afresh.
    await rm(join(path, 'CURRENT'), { force: true });
    await lock.open();
  }
  return lock;
}
