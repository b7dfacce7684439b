// Writes and simply ends, with no stop.
import { QueueBuffer } from '../../../dist/esm/core/index.js';
import { levelJournal } from '../../../dist/esm/journal/index.js';

const buffer = new QueueBuffer({
  journal: levelJournal({ directory: process.argv[2] }),
  partitions: 1,
  processingIntervalMs: 600_000,
  processor: (batch) => process.send(batch),
});
buffer.pushAll([1, 2, 3]);
