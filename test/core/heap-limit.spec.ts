import { HeapGauge } from '../../lib/core/runtime/heap.js';
import { fail, queue, range, watch } from './harness.js';

describe('a heap that is nearly full', () => {
  let isCritical;
  beforeEach(() => (isCritical = jest.spyOn(HeapGauge.prototype, 'isCritical')));
  afterEach(() => isCritical.mockRestore());

  async function fill(count, options = {}) {
    const made = queue({ flushOn: { size: 1000 }, processor: fail, ...options });
    isCritical.mockReturnValue(true);
    made.buffer.pushAll(range(1000));
    await made.clock.settle();
    made.buffer.pushAll(range(count - 1000));
    return made;
  }

  it('makes a large, failing buffer full until it delivers again', async () => {
    let isDown = true;
    const { buffer, clock } = await fill(10_000, { processor: () => isDown && fail() });
    expect(() => buffer.push(1)).toThrow(expect.objectContaining({ limit: 'heap' }));
    const waiting = watch(buffer.pushAsync(1));
    await clock.settle();
    expect([waiting.state, buffer.stats().full]).toEqual(['pending', true]);
    isDown = false;
    await clock.advance(100);
    expect([waiting.state, buffer.stats().full]).toEqual(['resolved', false]);
  });

  it.each(['dropNewest', 'dropOldest'])('drops the new item under %s', async (overflow) => {
    const { buffer } = await fill(10_000, { overflow });
    expect([buffer.push('new'), buffer.size(), buffer.stats().dropped]).toEqual([false, 9000, 1]);
  });

  it.each([
    ['is small', 9998, {}],
    ['is delivering', 20_000, { processor: () => {} }],
    ['has heapLimit: false', 20_000, { heapLimit: false }],
  ])('leaves alone a buffer that %s', async (_, count, options) => {
    const { buffer } = await fill(count, options);
    expect([buffer.push(1), isCritical.mock.calls.length]).toEqual([true, 0]);
  });

  it('is looked at once in 1,024 writes', async () => {
    const { buffer } = await fill(1000);
    isCritical.mockReturnValue(false);
    for (const n of range(9000 + 10 * 1024)) buffer.push(n);
    expect(isCritical.mock.calls.length).toBeGreaterThanOrEqual(9);
    expect(isCritical.mock.calls.length).toBeLessThanOrEqual(11);
  });
});
