import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { BufferError } from '../errors/buffer.error.js';

/** An optional peer, and the part of this package that cannot work without it. */
export interface Peer {
  /** Opens the error: `nestjs-partitioned-buffer/journal`. */
  readonly neededBy: string;
  readonly name: string;
  /** The oldest version that works: `3.0.0`. */
  readonly oldest: string;
}

const OWN_FRAME = /(?:\(|at )((?:file:|\/|\w:\\|\\\\).*check-peer\.[jt]s):\d+:\d+\)?$/m;

/**
 * Throws `BUFFER_MISSING_PEER` if the installed version is too old. The manifest takes any version,
 * since npm would otherwise refuse an app that has an old one for some other use. Where no version
 * can be read, as in a bundle, it passes.
 */
export function checkPeer({ neededBy, name, oldest }: Peer): void {
  const folder = ownFolder();
  const version = folder && installedVersion(name, folder);
  if (!version || !isOlder(version, oldest)) return;
  throw new BufferError(
    'BUFFER_MISSING_PEER',
    `${neededBy} needs ${name} ${oldest} or later, but ${version} is installed. ` +
      `Run: npm install "${name}@>=${oldest}"`,
  );
}

function isOlder(version: string, than: string): boolean {
  const sortable = (text: string): string => text.replace(/\d+/g, (part) => part.padStart(9, '0'));
  return sortable(version) < sortable(than);
}

// One source serves both builds, and each has a way to name its file that the other cannot parse.
function ownFolder(): string | undefined {
  const file = OWN_FRAME.exec(String(new Error().stack))?.[1];
  return file && dirname(file.startsWith('file:') ? fileURLToPath(file) : file);
}

// Read from the disk, since a package's `exports` may hide its manifest from require().
function installedVersion(name: string, folder: string): string | undefined {
  try {
    const manifest = readFileSync(join(folder, 'node_modules', name, 'package.json'), 'utf8');
    return (JSON.parse(manifest) as { version?: string }).version;
  } catch {
    return dirname(folder) === folder ? undefined : installedVersion(name, dirname(folder));
  }
}
