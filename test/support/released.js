import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The commit that was released. */
const RELEASED_COMMIT = 'bd243536ea4356d9b1deef6928e22cab0376360f';

const SHORT = RELEASED_COMMIT.slice(0, 7);
const root = fileURLToPath(new URL('../..', import.meta.url));

/** Writes the released commit's files into a folder: all of them, or those under `paths`. */
export function extractReleased(folder, paths = []) {
  if (spawnSync('git', ['cat-file', '-e', RELEASED_COMMIT], { cwd: root }).status !== 0) {
    throw new Error(
      `The released commit ${SHORT} is not in this checkout's git history. ` +
        'In a shallow clone, run: git fetch --unshallow',
    );
  }
  const archive = ['archive', RELEASED_COMMIT, ...paths];
  const input = execFileSync('git', archive, { cwd: root, maxBuffer: Infinity });
  mkdirSync(folder, { recursive: true });
  execFileSync('tar', ['-x', '-C', folder], { input });
}

/**
 * The folder of the released commit, with its `dist/esm`. The first call builds it, in some seconds.
 * It finds its peers in this checkout's node_modules.
 */
export function releasedBuild() {
  const folder = join(root, '.tmp', `released-${SHORT}`);
  if (existsSync(folder)) return folder;
  mkdirSync(join(root, '.tmp'), { recursive: true });
  // Built aside and then renamed, so that another process sees all of it or none.
  const draft = mkdtempSync(`${folder}-draft-`);
  try {
    extractReleased(draft);
    compile(draft);
    renameSync(draft, folder);
  } catch (error) {
    if (!existsSync(folder)) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return folder;
}

/**
 * Arguments for `node` under which an ES module that imports the package by its name gets the
 * released build, so that one script can run on either.
 */
export function releasedNodeArgs() {
  const preload = new URL('released-preload.js', import.meta.url);
  preload.searchParams.set('folder', releasedBuild());
  return [`--import=${preload.href}`];
}

/** JavaScript alone, which needs no types loaded or checked. */
function compile(cwd) {
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  const flags = ['--noCheck', '--noResolve', '--declaration', 'false'];
  execFileSync(process.execPath, [tsc, ...flags], { cwd });
}
