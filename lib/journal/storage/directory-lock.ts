import { mkdir, realpath, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ClassicLevel } from 'classic-level';
import { sleep } from '../../flow/clock/sleep.js';
import { JournalError } from '../journal.error.js';
import { isCorruption, rootCause, type Site } from './site.js';

const RETRY_MS = 50;
const IN_A_TEST =
  'In a test, close each app, and give each spec a temporary directory or override the buffer ' +
  'with createTestBuffer()';

export type Unlock = () => Promise<void>;

/** Finds and locks a session's directory. Each try goes through `attempt`, until `signal` aborts. */
export type Claim = (
  site: Site,
  attempt: () => Promise<Unlock>,
  signal: AbortSignal,
) => Promise<Unlock>;

// LevelDB drops the process's lock when that process tries for it twice, so it is never asked to.
// The set is global because the ESM and CommonJS builds may both be loaded.
const HELD = Symbol.for('nestjs-partitioned-buffer.journal.held');
const held = ((globalThis as { [HELD]?: Set<string> })[HELD] ??= new Set());

/** The real paths of the journals that this process holds. */
export function heldDirectories(): string[] {
  return [...held].map(dirname);
}

export function isInUse(error: unknown): boolean {
  return error instanceof JournalError && error.code === 'BUFFER_JOURNAL_IN_USE';
}

/** Takes the site's own directory, waiting this long for whoever has it. */
export function claimWithin(timeoutMs: number): Claim {
  return async ({ host: { clock } }, attempt, signal) => {
    const deadline = clock.now() + timeoutMs;
    for (;;) {
      try {
        return await attempt();
      } catch (error) {
        if (!isInUse(error) || clock.now() >= deadline) throw error;
        await sleep(clock, Math.min(RETRY_MS, deadline - clock.now()), signal);
        if (signal.aborted) throw error;
      }
    }
  };
}

/**
 * Takes the directory, and returns the function that lets go of it. The lock is an empty LevelDB
 * of its own, since the one with the records has to be closed and opened after a failed write.
 */
export async function lockDirectory(site: Site): Promise<Unlock> {
  const inUse = (by: string, cause?: unknown): Error =>
    site.error('BUFFER_JOURNAL_IN_USE', `is in use by ${by}. ${IN_A_TEST}`, cause);

  await mkdir(site.directory, { recursive: true });
  const path = join(await realpath(site.directory), 'lock');
  if (held.has(path)) throw inUse('another buffer of this process; give each its own directory');
  held.add(path);
  try {
    const lock = await openLock(path);
    return () => lock.close().finally(() => held.delete(path));
  } catch (error) {
    held.delete(path);
    if (rootCause(error).code !== 'LEVEL_LOCKED') throw error;
    const advice = 'give each its own directory, or set shared or lockTimeoutMs';
    throw inUse(`another process; ${advice}`, error);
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
