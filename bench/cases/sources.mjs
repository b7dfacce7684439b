import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { within } from '../support/goals.mjs';
import { summarise } from '../support/summary.mjs';
import { EventSink, eventAt, heapBytes, verify } from '../support/workload.mjs';

async function* messages(count, onEach) {
  for (let n = 0; n < count; n++) {
    onEach?.(n);
    yield eventAt(n);
  }
}

/** Makes a contender of `feed(buffer, count)`. */
const withQueue = (feed) => async (count) => {
  const sink = new EventSink();
  const buffer = new QueueBuffer({ auto: true, processor: (batch) => sink.take(batch) });
  const start = performance.now();
  const figures = await feed(buffer, count);
  await buffer.stop();
  const ns = ((performance.now() - start) * 1e6) / count;
  sink.verify(count);
  return { ns, ...figures };
};

async function byHand(buffer, count) {
  for await (const message of messages(count)) buffer.push(message);
}

async function acknowledged(buffer, count, onEach) {
  let acked = 0;
  await buffer.pushFrom(messages(count, onEach), { onDone: (done) => (acked += done.length) });
  verify('messages acknowledged', acked, count);
}

/** The most heap in use at twenty moments of the run. */
async function weighed(buffer, count) {
  let most = 0;
  const step = Math.ceil(count / 20);
  await acknowledged(buffer, count, (n) => n % step === 0 && (most = Math.max(most, heapBytes())));
  return { megabytes: most / 1e6 };
}

export default [
  {
    id: 'push-from',
    title: 'pushFrom with onDone, from an async generator',
    count: 500_000,
    contenders: { ours: withQueue(acknowledged), 'for await and push': withQueue(byHand) },
    goals: [within(1.5, 'for await and push')],
  },
  {
    id: 'push-from-heap',
    title: 'The heap of pushFrom, with ten times the messages',
    once: true,
    count: 10_000_000,
    counts: { 'one million': 1_000_000 },
    contenders: { 'ten million': withQueue(weighed), 'one million': withQueue(weighed) },
    goals: [
      {
        text: 'ten million: no more heap than one million, within 2 MB',
        figure: (results) =>
          summarise([
            results['ten million'].megabytes.median - results['one million'].megabytes.median,
          ]),
        unit: ' MB more',
        isMet: (figure) => figure <= 2,
      },
    ],
  },
];
