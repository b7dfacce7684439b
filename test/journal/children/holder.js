// Opens a journal, says how that went, and holds it until it is killed.
import { QueueBuffer } from '../../../dist/esm/core/index.js';
import { levelJournal } from '../../../dist/esm/journal/index.js';

// The last argument is a user to become, as only one that is not root can be denied a file.
if (process.argv[3] && process.getuid() === 0) process.setuid(Number(process.argv[3]));

const buffer = new QueueBuffer({
  journal: levelJournal({ directory: process.argv[2] }),
  logger: { warn() {}, error() {} },
  processor() {},
});
process.on('disconnect', () => process.exit());
process.send(
  await buffer.ready().then(
    () => 'open',
    (error) => error.code,
  ),
);
