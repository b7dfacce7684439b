// One life of a buffer: writes until it is killed, and notes acknowledgements and deliveries.
import { once } from 'node:events';
import { openSync, writeSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { CounterBuffer, MapBuffer, QueueBuffer } from '../../../dist/esm/core/index.js';
import { levelJournal } from '../../../dist/esm/journal/index.js';
import { seeded } from '../support/seeded.js';
import { increments, mapWrite, queueItem } from './workload.js';

const WRITERS = 4;
const BURST = 20;

const [{ kind, directory, trace, life, options, notesToLive }] = await once(process, 'message');
const below = seeded(`${kind} ${life}`);
const file = openSync(trace, 'a');
let notes = 0;

function note(line) {
  // The line break comes first, so that a line cut short by the kill spoils no other.
  writeSync(file, `\n${JSON.stringify(line)}`);
  if (++notes === notesToLive) process.send('now');
}

const common = {
  ...options,
  journal: levelJournal({ directory }),
  processingIntervalMs: 5,
  retry: { attempts: Infinity, initialDelayMs: 1, maxDelayMs: 2 },
  logger: { warn() {}, error: (line) => line.includes('journal') && note({ logged: line }) },
  async processor(items, { id }) {
    if (below(20) === 0) throw new Error('The sink is down.');
    note({ id, items });
    await setTimeout(below(4));
    if (below(20) === 0) throw new Error('The reply was lost.');
  },
};

const kinds = {
  queue: {
    create: () => new QueueBuffer({ ...common, partitionKey: (item) => item.key }),
    write: (buffer, n, wait) => buffer.pushAsync(queueItem(life, n), wait),
  },
  map: {
    create: () => new MapBuffer({ ...common, merge: (previous, next) => [...previous, ...next] }),
    write(buffer, n, wait) {
      const { merged, key, stamp } = mapWrite(life, n);
      return merged
        ? buffer.putAsync(key, [stamp], wait)
        : buffer.putNewerAsync(key, [stamp], stamp, wait);
    },
  },
  counter: {
    create: () => new CounterBuffer(common),
    write: (buffer, n, wait) =>
      Promise.all(increments(life, n).map(([key, by]) => buffer.incrementAsync(key, by, wait))),
  },
};

if (notesToLive === 0) process.send('now');
const buffer = kinds[kind].create();
let next = 0;

// Only the last write of a burst waits for the disk, and it vouches for those accepted before it.
async function writer() {
  for (;;) {
    const acknowledged = [];
    const write = (until) => {
      acknowledged.push(next);
      return kinds[kind].write(buffer, next++, { until, timeoutMs: 600_000 });
    };
    await Promise.all(Array.from({ length: BURST - 1 }, () => write('accepted')));
    await write('durable');
    note({ life, acknowledged });
  }
}

if (notesToLive === undefined) {
  await buffer.stop({ timeoutMs: 600_000 });
} else {
  process.on('disconnect', () => process.exit(1));
  await Promise.all(Array.from({ length: WRITERS }, writer));
}
