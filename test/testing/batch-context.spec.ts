import { QueueBuffer } from '../../lib/core/index.js';
import { createBatchContext, ManualClock } from '../../lib/testing/index.js';

describe('createBatchContext', () => {
  it('is by default what a real processor gets for one flushed item', async () => {
    const clock = new ManualClock();
    const queue = new QueueBuffer({ partitions: 1, clock, processor: (_, context) => context });
    queue.push('a');
    const [real] = (await clock.until(queue.flush())).results;

    const context = createBatchContext();

    expect(context).toEqual({ ...real, id: expect.any(String), signal: expect.any(AbortSignal) });
    expect(context.signal.aborted).toBe(false);
    expect(context.id).not.toBe(createBatchContext().id);
  });

  it('takes the fields it is given, but not undefined ones', () => {
    const fields = {
      attempt: 3,
      group: 0,
      waitedMs: 2.5,
      meta: { table: 'views' },
      signal: AbortSignal.abort(),
    };

    expect(createBatchContext({ ...fields, size: undefined })).toMatchObject({
      ...fields,
      size: 1,
    });
  });

  it('refuses a field that no context could have', () => {
    expect(() => createBatchContext({ attempts: 2 })).toThrow('attempts is not an option');
    expect(() => createBatchContext({ group: {} })).toThrow('group must be a string or');
    expect(() => createBatchContext({ attempt: 0 })).toThrow('attempt must be a whole number');
  });
});
