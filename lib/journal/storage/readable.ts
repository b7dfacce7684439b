import { constants } from 'node:fs';
import { access, lstat, open, readdir } from 'node:fs/promises';
import { join } from 'node:path';

const READ_BYTES = 1 << 20;

/** The names in a directory, or none if it does not exist. */
export function filesIn(path: string): Promise<string[]> {
  return readdir(path).catch((error: NodeJS.ErrnoException) => {
    if (error.code === 'ENOENT' || error.code === 'ENOTDIR') return [];
    throw error;
  });
}

/**
 * Throws the system's error for any of a database's files that cannot be read. LevelDB would go
 * on without a log that it cannot read, and then delete it.
 */
export async function assertReadable(database: string): Promise<void> {
  for (const name of await filesIn(database)) {
    const path = join(database, name);
    try {
      if (name.endsWith('.log')) await readThrough(path);
      else if (/\.ldb$|^MANIFEST|^CURRENT$/.test(name)) await access(path, constants.R_OK);
    } catch (error) {
      // The process that holds the journal may have just deleted it.
      if (await lstat(path).catch(() => undefined)) throw error;
    }
  }
}

async function readThrough(path: string): Promise<void> {
  const handle = await open(path, 'r');
  try {
    const bytes = Buffer.allocUnsafe(Math.min(READ_BYTES, (await handle.stat()).size + 1));
    while ((await handle.read(bytes, 0, bytes.length)).bytesRead > 0);
  } finally {
    await handle.close();
  }
}
