// Usage: npm run bench [-- --only <pattern of case ids>] [-- --smoke] [-- --released]
import { mkdirSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { startClickhouse } from '../test/support/clickhouse.js';
import { findMongo, INSTALL_MONGODB, startMongo } from '../test/support/mongodb.js';
import { findPostgres, INSTALL_POSTGRES, startPostgres } from '../test/support/postgres.js';
import { findRedis, INSTALL_REDIS, startRedis } from '../test/support/redis.js';
import { cases } from './cases/index.mjs';
import { besideReleased } from './support/beside-released.mjs';
import { chart } from './support/chart.mjs';
import { measure } from './support/measure.mjs';
import { report } from './support/report.mjs';

const SERVERS = {
  clickhouse: { find: () => true, start: startClickhouse },
  mongodb: { find: findMongo, start: startMongo, install: INSTALL_MONGODB },
  postgres: { find: findPostgres, start: startPostgres, install: INSTALL_POSTGRES },
  redis: { find: findRedis, start: startRedis, install: INSTALL_REDIS },
};
const FULL = { sets: 3, warmUps: 4, rounds: 5, maxCount: Infinity };
// The charted cases have the shortest rounds, and so the noisiest.
const LONG = { ...FULL, rounds: 15 };
const ONCE = { sets: 1, warmUps: 0, rounds: 1, maxCount: Infinity };

const { only, smoke, released } = parseArgs({
  options: { only: { type: 'string' }, smoke: { type: 'boolean' }, released: { type: 'boolean' } },
}).values;
const offered = released ? besideReleased(cases) : cases;
const chosen = offered.filter(({ id }) => new RegExp(only ?? '').test(id));
if (chosen.length === 0)
  throw new Error(`No case matches. They are ${offered.map(({ id }) => id).join(', ')}.`);

console.log(`Node ${process.version}, ${availableParallelism()} cores of ${cpus()[0]?.model}`);
console.log(
  smoke
    ? 'A smoke run: it shows that all works, and its figures mean nothing.\n'
    : 'Medians, with the middle half of the rounds in brackets.\n',
);

const charted = [];
for (const benchCase of chosen) {
  const needed = SERVERS[benchCase.server];
  if (needed && !needed.find()) {
    console.log(`Skipping "${benchCase.title}". Its server comes with: ${needed.install}\n`);
    if (process.env.CI === 'true') process.exitCode = 1;
    continue;
  }
  const server = await needed?.start();
  try {
    const full = benchCase.once ? ONCE : benchCase.charted ? LONG : FULL;
    const plan = smoke ? { ...ONCE, maxCount: 2000 } : { ...full, ...benchCase.plan };
    const results = await measure(benchCase, server?.url, plan);
    console.log(report(benchCase, results));
    if (benchCase.charted) charted.push({ title: benchCase.title, results });
  } finally {
    await server?.stop();
  }
}

if (!released && charted.length === cases.filter((benchCase) => benchCase.charted).length) {
  const folder = smoke ? '.tmp' : 'docs/images';
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${folder}/benchmark.svg`, chart(charted));
  console.log(`Wrote ${folder}/benchmark.svg`);
}
