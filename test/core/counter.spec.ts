import { NonRetryableError } from '../../lib/core/index.js';
import { counter, manual, range, withCode } from './harness.js';

describe.each([
  ['plain', {}],
  ['measured', { capacityBytes: 1e9 }],
])('CounterBuffer (%s writes)', (_, base) => {
  const make = (options = {}) => counter({ ...base, ...options });

  it('delivers one total for each key', async () => {
    const { buffer, clock, batches } = make();
    for (const n of range(1000)) buffer.increment(['page', n % 2]);
    buffer.increment(['page', 1], -0.5);
    expect([buffer.count(['page', 0]), buffer.count('other')]).toEqual([500, 0]);
    await clock.until(buffer.flush());
    expect(batches()).toEqual([
      [
        { key: ['page', 0], count: 500 },
        { key: ['page', 1], count: 499.5 },
      ],
    ]);
    expect(buffer.stats()).toMatchObject({ written: 1001, merged: 999, processed: 2 });
  });

  it('skips zero totals, and makes no empty batch of them', async () => {
    const { buffer, clock, batches } = make({ processingBatchSize: 1 });
    buffer.increment('zero', 2);
    buffer.increment('one');
    await clock.until(buffer.incrementAsync('zero', -2, { until: 'processed' }));
    expect(batches()).toEqual([[{ key: 'one', count: 1 }]]);
  });

  it('neither loses nor doubles what is added during a flight, a retry or a redrive', async () => {
    const sink = manual();
    const { buffer, clock, batches } = make({ processor: sink.processor });
    buffer.increment('k', 1);
    await clock.advance(5000);
    buffer.increment('k', 10);
    sink.fail();
    await clock.advance(100);
    buffer.increment('k', 100);
    sink.fail(new NonRetryableError());
    await clock.settle();
    await buffer.redrive();
    await clock.settle();
    expect(batches().map(([{ count }]) => count)).toEqual([1, 1, 111]);
  });

  it.each([NaN, Infinity, '1', 1n, null, Number.MAX_VALUE])('refuses the step %p', (step) => {
    const { buffer } = make();
    buffer.increment('k', Number.MAX_VALUE);
    expect(() => buffer.increment('k', step)).toThrow(withCode('BUFFER_INVALID_ARGUMENT'));
    expect(buffer.count('k')).toBe(Number.MAX_VALUE);
    expect(buffer.stats()).toMatchObject({ written: 1, rejected: 1 });
  });

  it('limits the writes that wait for the outcome of one key', async () => {
    const { buffer, clock } = make({ capacity: 2, maxWaiters: 1 });
    const writes = range(4).map(() => buffer.incrementAsync('k', 1, { until: 'processed' }));
    const results = await clock.until(Promise.allSettled(writes));
    expect(results.map(({ status }) => status)).toEqual([
      ...Array(3).fill('fulfilled'),
      'rejected',
    ]);
  });
});
