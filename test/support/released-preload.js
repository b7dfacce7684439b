// Resolves the package's name to the released build. See releasedNodeArgs in released.js.
import { register } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { isMainThread } from 'node:worker_threads';

const folder = new URL(import.meta.url).searchParams.get('folder');
const parentURL = pathToFileURL(join(folder, 'package.json')).href;

// Node loads this file again on its thread for hooks.
if (isMainThread) register(import.meta.url);

export function resolve(specifier, context, next) {
  const isOurs = /^nestjs-partitioned-buffer(\/|$)/.test(specifier);
  // The benchmark imports all its cases, and the release has no /postgres.
  const isReleased = isOurs && !specifier.endsWith('/postgres');
  return next(specifier, isReleased ? { ...context, parentURL } : context);
}
