// Writes faster than its sink takes items, and reports what the buffer then counts.
import { setImmediate } from 'node:timers/promises';
import { QueueBuffer } from '../../dist/esm/core/index.js';

const [overflow, writes] = [process.argv[2], Number(process.argv[3])];
const WRITES_A_TURN = 10_000;
// A stack trace for each refusal would take most of the time, and nothing keeps it.
Error.stackTraceLimit = 0;

let finishCall;
let delivered = 0;
let isWriting = true;
const buffer = new QueueBuffer({
  overflow,
  partitions: 1,
  processingBatchSize: WRITES_A_TURN / 10,
  processingIntervalMs: 0,
  logger: { warn() {}, error() {} },
  // One batch a turn, so that the sink's pace follows the writer's on any machine.
  processor: (batch) => {
    delivered += batch.length;
    return isWriting ? new Promise((resolve) => (finishCall = resolve)) : undefined;
  },
});

let mostHeld = 0;
let refused = 0;
const itemOf = (id) => ({ id, user: id % 1000, page: '/pricing' });
for (let id = 0; id < writes;) {
  // A throw costs far more than a write, so after one the rest of the turn goes in bulk.
  let count = 1;
  for (const end = id + WRITES_A_TURN; id < end;) {
    const first = id;
    id = Math.min(end, id + count);
    try {
      if (count === 1) buffer.push(itemOf(first));
      else buffer.pushAll(Array.from({ length: id - first }, (_, i) => itemOf(first + i)));
    } catch (error) {
      if (error.code !== 'BUFFER_FULL') throw error;
      refused += id - first;
      count = 50;
    }
  }
  const { size, inFlight } = buffer.stats();
  mostHeld = Math.max(mostHeld, size + inFlight);
  finishCall?.();
  await setImmediate();
}
const deliveredMeanwhile = delivered;
isWriting = false;
finishCall();
await buffer.stop({ timeoutMs: 600_000 });
const stats = buffer.stats();
console.log(
  JSON.stringify({ event: 'done', stats, mostHeld, refused, delivered, deliveredMeanwhile }),
);
