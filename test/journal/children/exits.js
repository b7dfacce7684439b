// Syncs three items that it cannot deliver, makes some more writes, and exits at once.
import { MapBuffer } from '../../../dist/esm/core/index.js';
import { levelJournal } from '../../../dist/esm/journal/index.js';

const [directory, ...lateKeys] = process.argv.slice(2);
const buffer = new MapBuffer({
  name: 'prices',
  journal: levelJournal({ directory }),
  processingIntervalMs: 600_000,
  processor() {},
});
buffer.putAll({ a: 1, b: 1 });
await buffer.putAsync('c', 1, { until: 'durable' });
for (const key of lateKeys) buffer.put(key, 2);
process.exit();
