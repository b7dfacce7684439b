import { BufferFullError } from '../../lib/core/model/errors/errors.js';
import { pending, range, setup } from './setup.js';

describe('a full Dispenser', () => {
  it('refuses the whole append by default', () => {
    const { dispenser } = setup({ capacity: 3 });
    expect(dispenser.append([1, 2])).toBe(0);
    expect(() => dispenser.append([3, 4])).toThrow(BufferFullError);
    expect(dispenser.stats()).toMatchObject({ size: 2, written: 2, rejected: 2, full: false });
    dispenser.append([3]);
    expect(dispenser.stats().full).toBe(true);
  });

  it.each([
    ['dropOldest', [3, 4, 5], [0, 1, 2], range(0, 6), false],
    ['dropNewest', [0, 1, 2], [3, 4, 5], range(0, 3), true],
  ])('counts and emits what %s drops', async (reason, kept, lost, taken, full) => {
    const { dispenser, clock, take } = setup({ capacity: 3, overflow: reason });
    const [drops, writes] = [[], []];
    dispenser.on('drop', (event) => drops.push(event));
    dispenser.on('write', (event) => writes.push(event));
    expect([dispenser.append([0, 1]), dispenser.append([2, 3, 4, 5])]).toEqual([0, 3]);
    expect(dispenser.stats()).toMatchObject({ written: 6, size: 3, dropped: 3, full });
    expect(drops).toEqual(lost.map((item) => ({ buffer: 'jobs', item, reason })));
    expect(writes).toEqual(taken.map((item) => ({ buffer: 'jobs', item })));
    const a = take(10);
    await clock.settle();
    expect(a.got).toEqual([kept]);
  });

  it('counts events in flight against capacity, and never drops them', async () => {
    const { dispenser, clock, take } = setup({ capacity: 2, overflow: 'dropOldest' });
    const call = pending();
    take(2, () => call.promise);
    dispenser.append([1, 2]);
    await clock.settle();
    expect(dispenser.append([3])).toBe(1);
    call.reject(new Error('down'));
    expect((await clock.until(dispenser.stop())).undelivered).toEqual([1, 2]);
  });

  it('sums drops into one warning in ten seconds, and the rest at the stop', async () => {
    const { dispenser, clock, logger } = setup({ capacity: 1, overflow: 'dropNewest' });
    for (const waitMs of [1, 1, 9998, 1, 1]) {
      for (const n of range(0, 10)) dispenser.append([n]);
      await clock.advance(waitMs);
    }
    await clock.until(dispenser.stop());
    const cause = "capacity (1) is reached and overflow is 'dropNewest'";
    expect(logger.warn.mock.calls).toEqual(
      [9, 30, 10].map((n) => [`Buffer "jobs": dropped ${n} events: ${cause}.`]),
    );
  });
});
