// One life of a Queue that spills. Its sink is down for the first writes, and it notes every batch.
import { once } from 'node:events';
import { openSync, writeSync } from 'node:fs';
import { QueueBuffer } from '../../../dist/esm/core/index.js';
import { levelJournal } from '../../../dist/esm/journal/index.js';

const [{ directory, trace, from, outage, writes, keys, notesToLive, options, hasGroups }] =
  await once(process, 'message');
const file = openSync(trace, 'a');
let notes = 0;
let isDown = outage > 0;
let mostHeap = 0;

function note(line) {
  writeSync(file, `\n${JSON.stringify(line)}`);
  if (++notes === notesToLive) process.kill(process.pid, 'SIGKILL');
}

const buffer = new QueueBuffer({
  ...options,
  [hasGroups ? 'groupBy' : 'partitionKey']: ({ n }) => n % keys,
  journal: levelJournal({ directory, spill: true }),
  processingBatchSize: 200,
  processingIntervalMs: 10,
  retry: { attempts: Infinity, initialDelayMs: 10, maxDelayMs: 50 },
  logger: { warn() {}, error: (line) => line.includes('journal') && note({ logged: line }) },
  processor(batch, { id }) {
    if (isDown) throw new Error('Down.');
    note({ id, ns: batch.map(({ n, text }) => (text.startsWith(`${n} `) ? n : -1)) });
  },
});

for (let count = 1; count <= writes; count++) {
  const n = from + count - 1;
  const item = { n, text: Buffer.alloc(5000, `${n} `).toString('latin1') };
  if (count % 500 > 0) {
    buffer.push(item);
    continue;
  }
  await buffer.pushAsync(item, { until: 'durable' });
  note({ safe: [from, n] });
  if (count >= outage) isDown = false;
  if (count % 5000 > 0) continue;
  globalThis.gc();
  mostHeap = Math.max(mostHeap, process.memoryUsage().heapUsed);
}
await buffer.flush();
const stats = buffer.stats();
await buffer.stop();
process.send({ mostHeap, stats });
