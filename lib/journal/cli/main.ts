#!/usr/bin/env node
import { parseArgs } from 'node:util';

const USAGE = `Usage: nestjs-partitioned-buffer journal <directory> [--export]

Sums up a journal, or each journal of a shared directory, without changing it.

  --export  Print its items and dead letters instead, as JSON lines.`;

/** Returns the exit code. */
async function run(): Promise<number> {
  const { values, positionals } = parseArgs({
    options: { export: { type: 'boolean' }, help: { type: 'boolean', short: 'h' } },
    allowPositionals: true,
  });
  const [command, directory, ...others] = positionals;
  if (values.help) {
    console.log(USAGE);
    return 0;
  }
  if (command !== 'journal' || directory === undefined || others.length > 0) {
    console.error(USAGE);
    return 2;
  }
  // Only now, so that a missing peer is reported in one line.
  const { showJournals } = await import('./show-journals.js');
  return (await showJournals(directory, values.export === true)) ? 0 : 1;
}

function explain({ code = '', message }: NodeJS.ErrnoException): number {
  // The reader has seen enough, as `head` has.
  if (code === 'EPIPE') return 0;
  console.error(message);
  if (code === 'ERR_MODULE_NOT_FOUND') console.error('Run: npm install classic-level msgpackr');
  if (!code.startsWith('ERR_PARSE_ARGS')) return 1;
  console.error(USAGE);
  return 2;
}

void run()
  .catch(explain)
  .then((code) => (process.exitCode = code));
