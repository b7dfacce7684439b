import { existsSync } from 'node:fs';
import { open, readFile, rename, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Site } from './site.js';

const FORMAT = 1;
const FILE = 'journal.json';

interface Manifest {
  readonly format?: unknown;
  readonly type?: unknown;
}

/** Refuses a journal that this buffer must not touch, and marks a new one as its own. */
export async function claimManifest(site: Site, storePath: string): Promise<void> {
  const path = join(site.directory, FILE);
  if (!existsSync(path)) {
    if (existsSync(storePath)) throw site.error('BUFFER_JOURNAL_DAMAGED', `has lost its ${FILE}`);
    const text = JSON.stringify({ format: FORMAT, type: site.host.type }, null, 2);
    await writeFile(`${path}.new`, `${text}\n`, { flush: true });
    await rename(`${path}.new`, path);
    await syncDirectory(site.directory);
    await syncDirectory(dirname(site.directory));
    return;
  }

  const { format, type } = parse(await readFile(path, 'utf8'));
  if (typeof format === 'number' && format > FORMAT) {
    throw site.error(
      'BUFFER_JOURNAL_NEWER_FORMAT',
      `has format ${format}, and this release reads up to ${FORMAT}; upgrade the package`,
    );
  }
  if (format !== FORMAT || typeof type !== 'string') {
    throw site.error('BUFFER_JOURNAL_DAMAGED', `has a ${FILE} that cannot be read`);
  }
  if (type !== site.host.type) {
    throw site.error(
      'BUFFER_JOURNAL_WRONG_TYPE',
      `belongs to a ${type}, and this buffer is a ${site.host.type}; use another directory`,
    );
  }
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

function parse(text: string): Manifest {
  try {
    return (JSON.parse(text) as Manifest | null) ?? {};
  } catch {
    return {};
  }
}
