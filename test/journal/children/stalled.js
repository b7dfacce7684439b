// Opens a journal and delivers nothing, until it is killed.
import { QueueBuffer } from '../../../dist/esm/core/index.js';
import { levelJournal } from '../../../dist/esm/journal/index.js';

process.on('disconnect', () => process.exit());
new QueueBuffer({
  journal: levelJournal({ directory: process.argv[2] }),
  partitions: 1,
  processor: () => new Promise(() => {}),
});
