// Writes while the kernel limits the size of this process's files, and reports what it saw.
import { execFileSync } from 'node:child_process';
import { QueueBuffer } from '../../../dist/esm/core/index.js';
import { levelJournal } from '../../../dist/esm/journal/index.js';

const [directory, ending] = process.argv.slice(2);
const limitFiles = (bytes) =>
  execFileSync('prlimit', ['--pid', `${process.pid}`, `--fsize=${bytes}:`]);

const seen = { acknowledged: [], refused: [], errors: [], logged: [], delivered: [], dead: [] };
const buffer = new QueueBuffer({
  journal: levelJournal({ directory }),
  partitions: 1,
  processingIntervalMs: Infinity,
  processingBatchSize: Infinity,
  logger: { warn() {}, error: (line) => seen.logged.push(line) },
  processor: (items) => seen.delivered.push(...items.map(({ n }) => n)),
  onDeadLetter: (letters) => seen.dead.push(...letters.map(({ item }) => item.n)),
});

let next = 0;
async function write() {
  const n = next++;
  try {
    await buffer.pushAsync({ n, text: 'private '.repeat(500) }, { until: 'durable' });
    seen.acknowledged.push(n);
  } catch ({ code, message }) {
    seen.refused.push(n);
    seen.errors.push({ code, message });
  }
}

await buffer.ready();
// The limit first cuts a commit short in the log, and then leaves no room even for a reopening.
limitFiles(50_000);
while (seen.refused.length === 0) await write();
limitFiles(0);
await Promise.all([write(), write()]);
await write();
seen.whileFull = buffer.stats().journal;

if (ending === 'stop') {
  await buffer.stop({ timeoutMs: 1 });
} else {
  limitFiles('unlimited');
  for (let more = 0; more < 20; more++) await write();
  seen.afterwards = buffer.stats().journal;
  if (ending === 'flush') await buffer.flush();
}
process.send(seen, () => process.kill(process.pid, 'SIGKILL'));
