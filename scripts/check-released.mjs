// Checks that what was written against each released commit works with today's packed package.
// Usage: npm run check:released [-- --only api,manual,data,sample,tests] [-- --filter <pattern>]
//   --filter runs every released test file whose path matches; --no-build packs dist as it is.
import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { LATEST_RELEASE, RELEASES, short } from '../test/support/released.js';
import { checkApi } from './released/api.js';
import { checkManual, checkSample } from './released/programs.js';
import { pack, prepareSite } from './released/site.js';
import { checkStoredData } from './released/stored-data.js';
import { checkTests } from './released/tests.js';

/** Each part is given a release's site, and returns its faults as lines of text. */
const PARTS = {
  api: checkApi,
  manual: checkManual,
  data: checkStoredData,
  sample: checkSample,
  tests: checkTests,
};

const { values } = parseArgs({
  options: {
    only: { type: 'string' },
    filter: { type: 'string' },
    'no-build': { type: 'boolean' },
  },
});
const chosen = values.only?.split(',') ?? Object.keys(PARTS);
const unknown = chosen.find((name) => !Object.hasOwn(PARTS, name));
if (unknown !== undefined)
  throw new Error(`There is no part "${unknown}". They are ${Object.keys(PARTS).join(', ')}.`);

// Outside the checkout, so that nothing can find a file that the package leaves out.
const scratch = realpathSync(mkdtempSync(join(tmpdir(), 'released-check-')));
process.once('exit', () => rmSync(scratch, { recursive: true, force: true, maxRetries: 5 }));
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));

const tarball = pack(scratch, { build: !values['no-build'] });
for (const commit of RELEASES) {
  const site = join(scratch, short(commit));
  prepareSite(site, commit, tarball);
  // A release's tests take in those of the one before it.
  for (const name of chosen.filter((name) => name !== 'tests' || commit === LATEST_RELEASE)) {
    const start = performance.now();
    const faults = await PARTS[name](site, { ...values, commit });
    const seconds = Math.round((performance.now() - start) / 1000);
    const result = `${name} of ${short(commit)}: ${faults.length ? 'FAILED' : 'ok'} (${seconds} s)`;
    console.log([...faults, result].join('\n'));
    if (faults.length > 0) process.exitCode = 1;
  }
}
