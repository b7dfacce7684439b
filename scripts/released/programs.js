// The released sample and the released manual's examples, as programs of a user.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { faultsOfNode } from './site.js';

const EVENTS = ['--events', '3000'];

export function buildSample(site) {
  if (existsSync(join(site, 'sample/dist'))) return [];
  return faultsOfNode(site, ['node_modules/typescript/bin/tsc', '-p', 'sample']);
}

export function checkSample(site) {
  const faults = buildSample(site);
  if (faults.length > 0) return faults;
  return [[], ['--crash']].flatMap((flags) =>
    faultsOfNode(site, ['sample/demo/run.mjs', ...flags, ...EVENTS]),
  );
}

/** The release's own test of its manual finds the examples, and compiles each. */
export function checkManual(site) {
  const test = ['test/project/docs.spec.ts', '-t', 'has examples that compile'];
  return faultsOfNode(site, ['node_modules/jest/bin/jest.js', ...test]);
}
