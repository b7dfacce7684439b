import { QueueBuffer } from '../../lib/core/index.js';
import { range, useScratch } from './support/scratch.js';

const scratch = useScratch();

/** Runs 0 to 11 in batches of three, and crashes in the call that gets `last`. */
async function crashIn(last, onCall = () => {}) {
  const before = [];
  const buffer = scratch.buffer(QueueBuffer, {
    processingBatchSize: 3,
    processor(batch, { id }) {
      before.push({ id, batch });
      onCall(buffer, batch);
      if (batch.includes(last)) scratch.crash();
    },
  });
  await buffer.pushAsync('first', { until: 'processed' });
  buffer.pushAll(range(12));
  await buffer.flush();

  const after = [];
  await scratch.replay(QueueBuffer, {
    processingBatchSize: 100,
    processor: (batch, { id }) => void after.push({ id, batch }),
  });
  return { before: before.slice(1), after };
}

describe('a run whose batches were sealed under one sync', () => {
  it('comes back from a crash as the same batches, with the same ids', async () => {
    const { before, after } = await crashIn(7);
    expect(before).toHaveLength(4);
    expect(after.length).toBeGreaterThanOrEqual(2);
    expect(after).toEqual(before.slice(-after.length));
  });

  it('is sealed anew when the batch size changes on the way', async () => {
    const { before, after } = await crashIn(7, (buffer, batch) => {
      if (batch[0] === 0) buffer.updateOptions({ processingBatchSize: 2 });
    });
    expect(before.map(({ batch }) => batch)).toEqual([
      [0, 1, 2],
      [3, 4],
      [5, 6],
      [7, 8],
      [9, 10],
      [11],
    ]);
    expect(after.length).toBeGreaterThanOrEqual(3);
    expect(after).toEqual(before.slice(-after.length));
  });
});
