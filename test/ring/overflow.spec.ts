import { getEventListeners } from 'node:events';
import { setup } from './setup.js';

describe("'dropOldest'", () => {
  it('emits what it overwrites, and reads no clock and warns of nothing', async () => {
    const { ring, clock, logger, write } = setup();
    const now = jest.spyOn(clock, 'now');
    const [drops, writes] = [[], []];
    ring.reader();
    ring.on('drop', (event) => drops.push(event));
    ring.on('write', ({ item }) => writes.push(item));
    expect(write('abcde')).not.toContain(false);
    expect([now.mock.calls, clock.deferred]).toEqual([[], []]);
    expect(drops).toEqual([{ buffer: 'feed', item: 'a', reason: 'dropOldest' }]);
    expect(writes).toEqual([...'abcde']);
    await ring.stop();
    expect(logger.warn).not.toHaveBeenCalled();
  });
});

describe("'dropNewest'", () => {
  it('counts, emits and sums into a warning what it turns away', async () => {
    const { ring, clock, logger, write } = setup({ overflow: 'dropNewest' });
    const drops = [];
    ring.on('drop', ({ item, reason }) => drops.push(`${item} ${reason}`));
    expect(write('abcdef')).toEqual([true, true, true, true, false, false]);
    await clock.settle();
    expect(await ring.writeAsync('g')).toBe(false);
    await clock.settle();
    expect(ring.stats()).toMatchObject({ written: 7, writes: 4, dropped: 3, full: true });
    expect(drops).toEqual([...'efg'].map((item) => `${item} dropNewest`));
    expect(logger.warn.mock.calls).toEqual([[expect.stringContaining('dropped 2 events')]]);
    await ring.stop();
    expect(logger.warn).toHaveBeenLastCalledWith(expect.stringContaining('dropped 1 event:'));
  });
});

describe.each(['dropNewest', 'block'])("room under '%s'", (overflow) => {
  it('is freed by the slowest open reader, not by reads by position', () => {
    const { ring, write } = setup({ overflow });
    const [fast, slow] = [ring.reader(), ring.reader()];
    write('abcd');
    ring.readBatch();
    fast.readBatch(3);
    expect(write('x')).toEqual([false]);
    slow.read();
    expect(write('ex')).toEqual([true, false]);
    slow.close();
    expect(write('fgx')).toEqual([true, true, false]);
    fast.close();
    expect(ring.reader().readBatch().events).toEqual([...'defg']);
  });
});

describe("a write under 'block'", () => {
  function full(options = {}) {
    const parts = setup({ overflow: 'block', ...options });
    parts.write('abcd');
    return parts;
  }

  it('waits for room, first come first served', async () => {
    const { ring, clock } = full();
    const { signal } = new AbortController();
    const reader = ring.reader();
    const writes = [...'efg'].map((event) => ring.writeAsync(event, { signal }));
    reader.read();
    expect(ring.write('x')).toBe(false);
    expect(ring.stats()).toMatchObject({ waiters: 2, full: true, rejected: 1, dropped: 0 });
    expect(reader.readBatch().events).toEqual([...'bcde']);
    expect(reader.readBatch().events).toEqual([...'fg']);
    expect(await Promise.all(writes)).toEqual([true, true, true]);
    expect([clock.timers.size, getEventListeners(signal, 'abort')]).toEqual([0, []]);
  });

  it('gets the room of a clear, ahead of what a listener writes', async () => {
    const { ring } = full();
    const writes = [...'efgh'].map((event) => ring.writeAsync(event));
    ring.on('write', () => ring.write('x'));
    ring.clear();
    await Promise.all(writes);
    expect(ring.readBatch().events).toEqual([...'efgh']);
  });

  it.each([
    ['BUFFER_TIMEOUT', ({ clock }) => clock.advance(5000)],
    ['BUFFER_ABORTED', ({ controller }) => controller.abort()],
    ['BUFFER_CLOSED', ({ ring }) => ring.stop()],
  ])('never lands after %s', async (code, end) => {
    const { ring, clock } = full();
    const controller = new AbortController();
    const failure = ring.writeAsync('x', { signal: controller.signal }).catch((error) => error);
    await end({ ring, clock, controller });
    expect(await failure).toMatchObject({ code });
    ring.reader().readBatch();
    expect(ring.stats()).toMatchObject({ size: 0, writes: 4, rejected: 1, waiters: 0 });
    expect(clock.timers.size).toBe(0);
  });

  it('is refused beyond maxWaiters, and with a signal that has already aborted', async () => {
    const { ring } = full({ maxWaiters: 1 });
    const first = ring.writeAsync('e');
    await expect(ring.writeAsync('x')).rejects.toMatchObject({ limit: 'maxWaiters' });
    ring.clear();
    const aborted = ring.writeAsync('x', { signal: AbortSignal.abort('why') });
    await expect(aborted).rejects.toMatchObject({ code: 'BUFFER_ABORTED', cause: 'why' });
    expect([await first, ring.readBatch().events]).toEqual([true, ['e']]);
  });
});

describe.each(['block', 'dropNewest'])('a reader that opens past held events (%s)', (overflow) => {
  it('leaves them for another, whatever it reads itself', () => {
    const { ring, write } = setup({ overflow, capacity: 8 });
    write('abcde');
    const late = ring.reader(5);
    write('f');
    expect(late.readBatch().events).toEqual(['f']);
    expect(ring.reader().readBatch().events).toEqual([...'abcdef']);
    expect(ring.stats()).toMatchObject({ size: 0, consumed: 6, dropped: 0 });
  });

  it('does not wait for ever: once room is needed they are dropped, and the log says so', async () => {
    const { ring, clock, logger, write } = setup({ overflow });
    write('abcd');
    const late = ring.reader(4);
    expect(write('ef')).toEqual([true, true]);
    await clock.settle();
    expect([late.readBatch().events, ring.stats().dropped]).toEqual([['e', 'f'], 2]);
    expect(logger.warn.mock.calls).toEqual([
      [expect.stringMatching(/dropped 2 events.*began past/)],
    ]);
  });
});
