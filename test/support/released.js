import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The commits that were released, oldest first. */
export const RELEASES = [
  'bd243536ea4356d9b1deef6928e22cab0376360f',
  'ad0c1fe7b27eba4a0543b8c71f2f1fe44720fb6d',
];
export const FIRST_RELEASE = RELEASES[0];
export const LATEST_RELEASE = RELEASES.at(-1);

export const short = (commit) => commit.slice(0, 7);
const root = fileURLToPath(new URL('../..', import.meta.url));

/** Writes a released commit's files into a folder. */
export function extractReleased(commit, folder) {
  if (spawnSync('git', ['cat-file', '-e', commit], { cwd: root }).status !== 0) {
    throw new Error(
      `The released commit ${short(commit)} is not in this checkout's git history. ` +
        'In a shallow clone, run: git fetch --unshallow',
    );
  }
  const input = execFileSync('git', ['archive', commit], { cwd: root, maxBuffer: Infinity });
  mkdirSync(folder, { recursive: true });
  execFileSync('tar', ['-x', '-C', folder], { input });
}

/**
 * The folder of a released commit, with its `dist/esm`. The first call builds it, in some seconds.
 * It finds its peers in this checkout's node_modules.
 */
export function releasedBuild(commit = LATEST_RELEASE) {
  const folder = join(root, '.tmp', `released-${short(commit)}`);
  if (existsSync(folder)) return folder;
  mkdirSync(join(root, '.tmp'), { recursive: true });
  // Built aside and then renamed, so that another process sees all of it or none.
  const draft = mkdtempSync(`${folder}-draft-`);
  try {
    extractReleased(commit, draft);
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
export function releasedNodeArgs(commit = LATEST_RELEASE) {
  const preload = new URL('released-preload.js', import.meta.url);
  preload.searchParams.set('folder', releasedBuild(commit));
  return [`--import=${preload.href}`];
}

/** JavaScript alone, which needs no types loaded or checked. The dashboard's page is left out. */
function compile(cwd) {
  const tsc = join(root, 'node_modules/typescript/bin/tsc');
  const flags = ['--noCheck', '--noResolve', '--declaration', 'false'];
  execFileSync(process.execPath, [tsc, ...flags], { cwd });
  const commonjs = join(cwd, 'dist/esm/nest/registry/commonjs');
  if (existsSync(commonjs)) writeFileSync(join(commonjs, 'package.json'), '{ "type": "commonjs" }');
}
