// Stops the sample under load, and checks its database against what it acknowledged.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { audit } from './audit.js';
import { Load } from './load.js';
import { figure, printReport, ProgressBar } from './output.js';
import { readDatabase } from './read-database.js';
import { startService } from './service.js';

const USAGE = 'Usage: npm run demo -- [--crash [--no-journal]] [--events 100000]';

const { crash, hasJournal, total } = readArguments();
const scratch = mkdtempSync(join(tmpdir(), 'buffer-demo-'));
const settings = {
  PGLITE_DIR: join(scratch, 'database'),
  JOURNAL_DIR: hasJournal ? join(scratch, 'journal') : '',
};
process.once('exit', () => rmSync(scratch, { recursive: true, force: true, maxRetries: 5 }));
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));

const load = new Load();
console.log(`Starting the sample on PGlite, ${hasJournal ? 'with a' : 'with no'} journal.`);
if (crash) {
  await runUntil(total / 2, 'SIGKILL');
  const { missing } = audit(load, await readDatabase(settings.PGLITE_DIR), { crash });
  console.log(`${figure(missing)} acknowledged events are not in the database. Restarting.`);
}
const log = await runUntil(total, 'SIGTERM');

const stored = await readDatabase(settings.PGLITE_DIR);
const faults = audit(load, stored, { crash });
printReport(load, stored, faults);
if (Object.values(faults).every((count) => count === 0)) {
  console.log('OK: every acknowledged event is stored, once.');
} else {
  console.log('FAILED: the database does not match what was acknowledged.');
  if (crash && !hasJournal) console.log('With no journal, a crash loses what is in memory.');
  else console.error(log);
  process.exitCode = 1;
}

/** Starts the sample, and signals it mid-stream once `count` events are acknowledged. */
async function runUntil(count, signal) {
  const service = await startService(settings);
  const bar = new ProgressBar(total);
  let ended;
  await load.send(service.url, () => {
    if (ended) return;
    bar.show(load.acknowledged.length);
    if (load.acknowledged.length < count) return;
    bar.end();
    console.log(`${signal}, with requests still coming.`);
    ended = service.kill(signal);
  });
  if (!ended) throw new Error(`The sample stopped answering:\n${service.log()}`);
  await ended;
  return service.log();
}

function readArguments() {
  const options = {
    crash: { type: 'boolean', default: false },
    'no-journal': { type: 'boolean', default: false },
    events: { type: 'string', default: '100000' },
  };
  try {
    const { crash, 'no-journal': noJournal, events } = parseArgs({ options }).values;
    if (!/^[1-9]\d*$/.test(events)) throw new Error(`--events takes digits; got "${events}".`);
    return { crash, hasJournal: crash && !noJournal, total: Number(events) };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    process.exit(2);
  }
}
