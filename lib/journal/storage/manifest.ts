import { existsSync } from 'node:fs';
import { open, readFile, rename, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Site } from './site.js';

export const FORMAT = 2;
export const MANIFEST_FILE = 'journal.json';

/** What a journal says of itself. It may have been written by hand, or by a later release. */
export interface Manifest {
  readonly format?: unknown;
  readonly type?: unknown;
  readonly name?: unknown;
  readonly codec?: unknown;
}

/** Undefined if there is no such file, and empty if it is not JSON. */
export async function readManifest(directory: string): Promise<Manifest | undefined> {
  try {
    const text = await readFile(join(directory, MANIFEST_FILE), 'utf8');
    return (JSON.parse(text) as Manifest | null) ?? {};
  } catch (error) {
    if (error instanceof SyntaxError) return {};
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw error;
  }
}

/** Refuses a journal that this buffer must not touch. Returns undefined for a new one. */
export async function checkManifest(site: Site): Promise<Manifest | undefined> {
  const manifest = await readManifest(site.directory);
  if (manifest === undefined) {
    if (!existsSync(site.recordsPath)) return undefined;
    throw site.error('BUFFER_JOURNAL_DAMAGED', `has lost its ${MANIFEST_FILE}`);
  }
  const { format, type } = manifest;
  if (typeof format === 'number' && format > FORMAT) {
    throw site.error(
      'BUFFER_JOURNAL_NEWER_FORMAT',
      `has format ${format}, and this release reads up to ${FORMAT}; upgrade the package`,
    );
  }
  if ((format !== 1 && format !== FORMAT) || typeof type !== 'string') {
    throw site.error('BUFFER_JOURNAL_DAMAGED', `has a ${MANIFEST_FILE} that cannot be read`);
  }
  if (type !== site.host.type) {
    throw site.error(
      'BUFFER_JOURNAL_WRONG_TYPE',
      `belongs to a ${type}, and this buffer is a ${site.host.type}; use another directory`,
    );
  }
  return manifest;
}

/**
 * Marks the journal as this buffer's, in today's format. All that format 1 wrote is valid in
 * format 2, so this one rename is the whole migration.
 */
export async function claimManifest(site: Site, found: Manifest | undefined): Promise<void> {
  const { type, buffer: name } = site.host;
  const codec = site.codecId;
  if (found?.format === FORMAT && found.name === name && found.codec === codec) return;
  const path = join(site.directory, MANIFEST_FILE);
  const text = JSON.stringify({ ...found, format: FORMAT, type, name, codec }, null, 2);
  await writeFile(`${path}.new`, `${text}\n`, { flush: true });
  await rename(`${path}.new`, path);
  await syncDirectory(site.directory);
  if (found === undefined) await syncDirectory(dirname(site.directory));
  if (typeof found?.name === 'string' && found.name !== name) site.reportOtherName(found.name);
}

/** Makes the directory's entries outlive a power cut, where the system allows it to be opened. */
export async function syncDirectory(path: string): Promise<void> {
  if (process.platform === 'win32') return;
  const handle = await open(path, 'r').catch(() => undefined);
  try {
    await handle?.sync();
  } finally {
    await handle?.close();
  }
}
