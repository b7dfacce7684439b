// Parks 5,000 small items whose errors each hold a reply of 20 KB, and prints the heap that they take.
import { randomBytes } from 'node:crypto';
import { NonRetryableError, QueueBuffer } from 'nestjs-partitioned-buffer/core';

const used = () => (globalThis.gc(), process.memoryUsage().heapUsed);
let original;
const buffer = new QueueBuffer({
  partitions: 1,
  processingBatchSize: 1,
  capacityBytes: 1_000_000,
  logger: { warn() {}, error() {} },
  processor([item]) {
    const reply = randomBytes(10_000).toString('hex');
    throw Object.assign(new NonRetryableError(`Row ${item} was refused.`), { reply });
  },
});
buffer.on('deadLetter', ({ letters }) => (original = letters[0].error));
const before = used();
buffer.pushAll(Array.from({ length: 5000 }, (_, n) => n));
await buffer.flush();
const bytes = used() - before;
const [{ error }] = await buffer.deadLetters({ limit: 1 });
const { parked } = buffer.stats();
console.log(JSON.stringify({ bytes, parked, kept: error.message, reply: original.reply.length }));
await buffer.clearDeadLetters();
