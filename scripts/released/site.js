import { execFileSync, spawnSync } from 'node:child_process';
import { copyFileSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { extractReleased } from '../../test/support/released.js';

export const PACKAGE = 'nestjs-partitioned-buffer';

/** Packs today's package into an empty folder, and returns the tarball's path. */
export function pack(folder, { build }) {
  if (build) execFileSync(process.execPath, ['scripts/build.mjs'], { stdio: 'inherit' });
  execFileSync('npm', ['pack', '--silent', '--ignore-scripts', '--pack-destination', folder]);
  return join(folder, readdirSync(folder)[0]);
}

/**
 * Fills a folder with a released commit, and lays today's packed package over it. The package's
 * name then means today's code, to the released sample, manual and tests.
 */
export function prepareSite(site, commit, tarball) {
  extractReleased(commit, site);
  const wanted = ['package/package.json', 'package/dist'];
  execFileSync('tar', ['-xzf', tarball, '--strip-components=1', ...wanted], { cwd: site });
  redirectLib(site);
  for (const peers of ['node_modules', 'test/nest11/node_modules']) {
    symlinkSync(resolve(peers), join(site, peers));
  }
}

/** Replaces the released sources, so that nothing can pass by running them. */
function redirectLib(site) {
  const standIn = join(site, 'private-file.cjs');
  copyFileSync(new URL('private-file.cjs', import.meta.url), standIn);
  for (const file of filesIn(join(site, 'lib'), '.ts')) {
    const source = /^(\w+\/)?index\.ts$/.test(file)
      ? `export * from '${join(PACKAGE, dirname(file))}';`
      : `module.exports = require(${JSON.stringify(standIn)});`;
    writeFileSync(join(site, 'lib', file), source);
  }
}

export const filesIn = (folder, suffix) =>
  readdirSync(folder, { recursive: true }).filter((file) => file.endsWith(suffix));

/** Runs Node in a folder. It returns no fault if that succeeds, and else one with the output. */
export function faultsOfNode(cwd, args) {
  const options = { cwd, encoding: 'utf8', maxBuffer: Infinity, timeout: 600_000 };
  const { status, stdout, stderr, error } = spawnSync(process.execPath, args, options);
  return status === 0 ? [] : [`node ${args.join(' ')}\n${stdout}${stderr}${error ?? ''}`];
}
