// Resolves the package's name to the released build. See releasedNodeArgs in released.js.
import { readFileSync } from 'node:fs';
import { register } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { isMainThread } from 'node:worker_threads';

const folder = new URL(import.meta.url).searchParams.get('folder');
const manifest = join(folder, 'package.json');
const parentURL = pathToFileURL(manifest).href;
const { name, exports } = JSON.parse(readFileSync(manifest, 'utf8'));
const entryPoints = Object.keys(exports).map((path) => name + path.slice(1));

// Node loads this file again on its thread for hooks.
if (isMainThread) register(import.meta.url);

export function resolve(specifier, context, next) {
  // The benchmark imports all its cases, so an entry point that came later stays today's.
  const isReleased = entryPoints.includes(specifier);
  return next(specifier, isReleased ? { ...context, parentURL } : context);
}
