import { relative, resolve } from 'node:path';
import { plural } from '../../core/runtime/buffer-log.js';
import { storeError } from '../../core/model/errors/error-copy.js';
import { journalsIn } from '../sharing/worker-directories.js';
import { MANIFEST_FILE, readManifest, type Manifest } from '../storage/manifest.js';
import { withCopyOf } from './journal-copy.js';
import { contentOf, linesOf, type Line } from './journal-lines.js';
import { toJson } from './to-json.js';

type Pages = AsyncIterable<Line[]>;

/** Prints each journal of a directory. Returns false if any could not be read whole. */
export async function showJournals(path: string, isExport: boolean): Promise<boolean> {
  const root = resolve(path);
  const found = await journalsIn(root);
  let isWhole = true;
  // A failed write is thrown where it is awaited.
  process.stdout.on('error', () => undefined);
  for (const directory of found.length > 0 ? found : [root]) {
    const manifest = await readManifest(directory);
    if (manifest === undefined) {
      throw new Error(`${directory} is not a journal: it has no ${MANIFEST_FILE}.`);
    }
    await withCopyOf(directory, async (copy) => {
      const complain = (message: string): void => {
        isWhole = false;
        console.error(
          message
            .replace(/^Buffer ".*?": | The old files are in .*/g, '')
            .replace('was rebuilt from', 'is shown from')
            .replaceAll(copy, directory),
        );
      };
      const pages = linesOf(copy, manifest, { warn: complain, error: complain });
      const shown = isExport
        ? printLines(pages, manifest, relative(root, directory) || undefined)
        : printSummary(pages, manifest, directory);
      await shown.catch((error: NodeJS.ErrnoException) => {
        if (error.code === 'EPIPE') throw error;
        complain(error.message);
      });
    });
  }
  return isWhole;
}

function print(lines: readonly string[]): Promise<void> {
  return new Promise((resolve, reject) => {
    const text = lines.map((line) => `${line}\n`).join('');
    process.stdout.write(text, (error) => (error ? reject(error) : resolve()));
  });
}

async function printLines(pages: Pages, manifest: Manifest, journal?: string): Promise<void> {
  const toText = (line: Line): string => {
    const { parking, batchId, group } = line;
    const content = contentOf(line, manifest);
    return JSON.stringify({
      journal,
      state: parking ? 'parked' : 'pending',
      batchId,
      group,
      ...('item' in content ? { item: toJson(content.item) } : content),
      reason: parking?.reason,
      attempts: parking?.attempts,
      superseded: parking?.superseded || undefined,
      error: parking && storeError(parking.error, 'brief'),
    });
  };
  for await (const page of pages) await print(page.map(toText));
}

async function printSummary(pages: Pages, manifest: Manifest, directory: string): Promise<void> {
  const totals = { pending: 0, parked: 0, bytes: 0 };
  const batches = new Set<string>();
  const codecs = new Map<string, number>();
  const causes = new Map<string, number>();
  const count = (counts: Map<string, number>, key: string): unknown =>
    counts.set(key, (counts.get(key) ?? 0) + 1);
  for await (const page of pages) {
    for (const { payload, codec, batchId, parking } of page) {
      totals[parking ? 'parked' : 'pending']++;
      totals.bytes += payload.length;
      count(codecs, codec ?? 'no id');
      if (parking) {
        // Without the message, which may quote an item.
        const { name, code } = storeError(parking.error, 'brief');
        count(causes, [`${parking.reason}:`, name, code].join(' ').trim());
      } else if (batchId !== undefined) {
        batches.add(batchId);
      }
    }
  }
  const rowsOf = (counts: Map<string, number>): string[] =>
    [...counts].map(([key, n]) => `${key} (${n})`);
  const { name, type, format } = manifest;
  await print([
    directory,
    `  Buffer   ${typeof name === 'string' ? `"${name}", ` : ''}a ${String(type)}`,
    `  Format   ${String(format)}`,
    `  Pending  ${plural(totals.pending, 'item')}`,
    `  Batches  ${batches.size} that may have reached the processor`,
    `  Parked   ${plural(totals.parked, 'dead letter')}`,
    ...rowsOf(causes).map((row) => `           ${row}`),
    `  Size     ${plural(totals.bytes, 'byte')}, encoded`,
    ...rowsOf(codecs).map((row) => `  Codec    ${row}`),
  ]);
}
