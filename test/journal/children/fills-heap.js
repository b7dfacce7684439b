// Writes to a dead sink until the heap is full, or replays that. Either way it reports a count.
import { once } from 'node:events';
import { setImmediate } from 'node:timers/promises';
import * as core from '../../../dist/esm/core/index.js';
import { levelJournal } from '../../../dist/esm/journal/index.js';

const [{ kind, directory, textBytes, makesLetters, batchSize, isReplay, isDown }] = await once(
  process,
  'message',
);
const textOf = (n) => Buffer.alloc(textBytes, `${n} `).toString('latin1');
let delivered = 0;
const buffer = new core[`${kind}Buffer`]({
  journal: levelJournal({ directory }),
  partitions: 4,
  capacity: 100_000_000,
  processingBatchSize: batchSize ?? Infinity,
  processingIntervalMs: batchSize ? 10 : Infinity,
  retry: { attempts: Infinity },
  logger: { warn() {}, error() {} },
  processor(batch) {
    if (isDown) throw makesLetters ? new core.NonRetryableError('Refused.') : new Error('Down.');
    delivered += batch.length;
  },
});
const write = {
  Queue: (n) => buffer.push({ n, text: textOf(n) }),
  Map: (n) => buffer.put(n, textOf(n)),
  Counter: (n) => buffer.increment(`${n} ${textOf(n)}`),
}[kind];

await buffer.ready();
if (!isReplay) {
  let count = 0;
  try {
    for (; ; count++) {
      write(count);
      if (count % 100 === 0) await setImmediate();
      if (count % 2000 === 0) await buffer.engine.journal.sync();
    }
  } catch (error) {
    if (error.limit !== 'heap') throw error;
  }
  await buffer.flush({ until: 'attempted' });
  await buffer.engine.journal.sync();
  process.send(count);
} else if (isDown) {
  await buffer.flush({ until: 'attempted' });
  const { size, inFlight, parked, journal } = buffer.stats();
  process.send(size + inFlight + parked + (journal.unread ?? 0));
} else {
  await buffer.redrive();
  await buffer.stop({ timeoutMs: 600_000 });
  process.send(delivered);
}
