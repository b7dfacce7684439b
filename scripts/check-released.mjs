// Checks that what was written against the released commit works with today's packed package.
// Usage: npm run check:released [-- --only api,manual,data,sample,tests] [-- --filter <pattern>]
//   --filter picks released test files by their path; --no-build packs dist as it is.
import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { checkApi } from './released/api.js';
import { checkManual, checkSample } from './released/programs.js';
import { prepareSite } from './released/site.js';
import { checkStoredData } from './released/stored-data.js';
import { checkTests } from './released/tests.js';

/** Each part is given the site, and returns its faults as lines of text. */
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
const site = realpathSync(mkdtempSync(join(tmpdir(), 'released-check-')));
process.once('exit', () => rmSync(site, { recursive: true, force: true, maxRetries: 5 }));
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));

prepareSite(site, { build: !values['no-build'] });
for (const name of chosen) {
  const start = performance.now();
  const faults = await PARTS[name](site, values);
  const seconds = Math.round((performance.now() - start) / 1000);
  console.log([...faults, `${name}: ${faults.length ? 'FAILED' : 'ok'} (${seconds} s)`].join('\n'));
  if (faults.length > 0) process.exitCode = 1;
}
