import { constants, existsSync, rmSync } from 'node:fs';
import { copyFile, mkdir, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MANIFEST_FILE } from '../storage/manifest.js';
import { filesIn } from '../storage/readable.js';
import { RECORDS } from '../storage/site.js';

const MAX_TRIES = 50;
const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** Gives `work` a copy of a journal, since LevelDB cannot open a database without changing it. */
export async function withCopyOf(
  directory: string,
  work: (copy: string) => Promise<void>,
): Promise<void> {
  const copy = await mkdtemp(join(tmpdir(), 'journal-copy-'));
  const interrupt = (signal: NodeJS.Signals): void => {
    rmSync(copy, { recursive: true, force: true, maxRetries: 3 });
    process.kill(process.pid, signal);
  };
  for (const signal of SIGNALS) process.once(signal, interrupt);
  try {
    await copyFile(join(directory, MANIFEST_FILE), join(copy, MANIFEST_FILE));
    const records = join(directory, RECORDS);
    const rebuilt = `${records}.rebuilt`;
    await copyDatabase(!existsSync(records) && existsSync(rebuilt) ? rebuilt : records, copy);
    await work(copy);
  } finally {
    for (const signal of SIGNALS) process.off(signal, interrupt);
    await rm(copy, { recursive: true, force: true });
  }
}

/** A process may be using it. A copy holds together if no file came or went while it was made. */
async function copyDatabase(source: string, copy: string): Promise<void> {
  const target = join(copy, RECORDS);
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    await rm(target, { recursive: true, force: true });
    await mkdir(target);
    const names = await filesIn(source);
    // The MANIFEST goes first, so that each table that it names is finished when it is copied.
    const inOrder = names
      .filter((name) => !/^LO(CK|G)/.test(name))
      .sort()
      .reverse();
    const failure = await copyFiles(inOrder, source, target).catch((error: Error) => error);
    if ((await filesIn(source)).join() !== names.join()) continue;
    if (failure) throw failure;
    return;
  }
  throw new Error(`${source} changes faster than it can be copied. Try again when it is quieter.`);
}

async function copyFiles(names: readonly string[], from: string, to: string): Promise<undefined> {
  for (const name of names) {
    await copyFile(join(from, name), join(to, name), constants.COPYFILE_FICLONE);
  }
}
