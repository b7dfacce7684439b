import { QueueBuffer } from '../../lib/core/index.js';
import { table } from '../bullmq/support/stores.js';
import { range, useScratch } from './support/scratch.js';

describe('a parked batch whose replies were lost, redriven after its size was lowered', () => {
  const scratch = useScratch();
  const retry = { attempts: 2, initialDelayMs: 1 };

  function start(db, calls, options) {
    const processor = (batch, context) => {
      calls.push({ size: batch.length, id: context.id, partOf: context.partOf });
      db.store(batch, context);
    };
    return scratch.buffer(QueueBuffer, { processor, retry, processingBatchSize: 10, ...options });
  }

  const restart = async (buffer, next) => (await buffer.stop(), next());

  it.each([
    ['in memory', { journal: undefined }, 'never'],
    ['with a journal', {}, 'never'],
    ['with a restart before the redrive', {}, 'before'],
    ['with a crash after the redrive', {}, 'after'],
  ])('is stored once, %s', async (_, options, restarts) => {
    const db = Object.assign(table(), { losesReplies: true });
    const calls = [];
    const next = async () => {
      const started = start(db, calls, options);
      return (await started.ready(), started);
    };
    let buffer = await next();
    buffer.pushAll(range(10));
    expect(await buffer.flush()).toMatchObject({ deadLettered: 10 });
    const [{ id }] = calls.splice(0);
    db.losesReplies = false;

    if (restarts === 'before') buffer = await restart(buffer, next);
    buffer.updateOptions({ processingBatchSize: 9 });
    if (restarts === 'after') buffer.pause();
    expect(await buffer.redrive()).toBe(10);
    if (restarts === 'after') {
      await buffer.pushAsync('later', { until: 'durable' });
      scratch.crash();
      buffer = await next();
    }
    await buffer.flush();

    expect(calls.slice(0, 2)).toMatchObject([
      { size: 9, partOf: [id] },
      { size: 1, partOf: [id] },
    ]);
    expect(db.rows.filter((row) => row !== 'later')).toEqual(range(10));
  });
});
