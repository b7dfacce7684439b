import { from } from 'rxjs';
import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import { asyncDispose } from '../../lib/core/runtime/runtime.js';
import { follow, setup } from './setup.js';

describe('reading by position', () => {
  it('gives the event and the position to read next, as often as asked', () => {
    const { ring, write } = setup();
    expect(ring.read()).toBeUndefined();
    write(['a', undefined]);
    expect(ring.read()).toEqual({ event: 'a', position: 1, missed: 0 });
    expect(ring.read(1)).toStrictEqual({ event: undefined, position: 2, missed: 0 });
    expect(ring.read(2)).toBeUndefined();
    expect(ring.readBatch(0, 1)).toEqual({ events: ['a'], position: 1, missed: 0 });
    expect(ring.readBatch(2, 5)).toEqual({ events: [], position: 2, missed: 0 });
  });

  it('resumes an overtaken reader at the oldest event, and says how many it missed', () => {
    const { ring, write } = setup();
    write('abcdefg');
    expect(ring.read(1)).toEqual({ event: 'd', position: 4, missed: 2 });
    expect(ring.readBatch()).toEqual({ events: [...'defg'], position: 7, missed: 3 });
    expect(ring.stats()).toMatchObject({
      readPosition: 3,
      writePosition: 7,
      available: 4,
      writes: 7,
      reads: 5,
      dropped: 3,
      utilization: 1,
      full: false,
    });
  });

  it('counts positions on through a clear', () => {
    const { ring, write } = setup();
    const reader = ring.reader();
    write('ab');
    expect(ring.clear()).toEqual([...'ab']);
    expect([ring.size(), reader.read()]).toEqual([0, undefined]);
    write('c');
    expect(reader.read()).toEqual({ event: 'c', position: 3, missed: 2 });
  });

  it.each([31, 32, 52])('keeps order as positions pass 2 to the power of %d', (power) => {
    const { ring, write } = setup();
    const start = 2 ** power - 3;
    Object.assign(ring.slots, { oldest: start, next: start });
    write('abcde');
    expect(ring.readBatch(start)).toEqual({ events: [...'bcde'], position: start + 5, missed: 1 });
  });
});

describe('a reader', () => {
  it('tracks its own position, from the oldest event or the one given', () => {
    const { ring, write } = setup();
    write('abcdef');
    const [oldest, late, recent] = [ring.reader(), ring.reader(1), ring.reader(5)];
    expect(oldest.read()).toEqual({ event: 'c', position: 3, missed: 0 });
    expect(oldest.readBatch(2).events).toEqual([...'de']);
    expect(late.read()).toEqual({ event: 'c', position: 3, missed: 1 });
    expect(recent.readBatch().events).toEqual(['f']);
    expect([oldest.position, late.position, recent.position]).toEqual([5, 3, 6]);
  });

  it("waits for events with no timer, and wakes in its own context, not the writer's", async () => {
    const { ring, clock } = setup();
    const storage = new AsyncLocalStorage();
    const seen = [];
    const loop = storage.run('reader', async () => {
      for await (const { event } of ring.reader()) seen.push([event, storage.getStore()]);
    });
    await clock.settle();
    expect([clock.timers.size, clock.deferred.length]).toEqual([0, 0]);
    for (const event of 'ab') {
      storage.run('writer', () => ring.write(event));
      await clock.settle();
    }
    expect(seen).toEqual([...'ab'].map((event) => [event, 'reader']));
    await Promise.all([ring.stop(), loop]);
  });

  it('lets the event loop turn while it catches up', async () => {
    const { ring, clock, write } = setup({ capacity: 4096 });
    write(Array(3000).keys());
    const { got } = follow(ring.reader());
    await new Promise(setImmediate);
    expect(got.length).toBeLessThan(3000);
    await clock.settle();
    expect(got.map(({ event }) => event)).toEqual([...Array(3000).keys()]);
  });

  it.each(['signal', 'close', 'return'])('ends a waiting loop by %s', async (way) => {
    const { ring } = setup();
    const controller = new AbortController();
    const reader = ring.reader(0, { signal: controller.signal });
    const iterator = reader[Symbol.asyncIterator]();
    const next = iterator.next();
    ({ signal: () => controller.abort(), close: reader.close, return: iterator.return })[way]();
    expect((await next).done).toBe(true);
    expect([reader.closed, ring.stats().readers]).toEqual([true, 0]);
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
  });

  it('shares one abort listener with all readers of the same signal', () => {
    const { ring } = setup();
    const controller = new AbortController();
    for (let i = 0; i < 50; i++) ring.reader(0, { signal: controller.signal });
    expect(getEventListeners(controller.signal, 'abort')).toHaveLength(1);
    controller.abort();
    expect(ring.stats().readers).toBe(0);
  });

  it('is closed from the start by a signal that has already aborted', async () => {
    const { ring, write } = setup();
    write('a');
    const { got, ended } = follow(ring.reader(0, { signal: AbortSignal.abort() }));
    await ended;
    expect([got, ring.stats().readers]).toEqual([[], 0]);
  });

  it('reads to the end of a stopped Ring, and then its loop ends', async () => {
    const { ring, clock, write } = setup();
    await ring.ready();
    const { got, ended } = follow(ring.reader());
    await clock.settle();
    write('ab');
    await Promise.all([ring[asyncDispose](), ended]);
    expect(got.map(({ event }) => event)).toEqual([...'ab']);
    expect(ring.stats()).toMatchObject({ state: 'stopped', readers: 0 });
  });
});

describe('a reader under RxJS', () => {
  it.each(['at once', 'while it waits'])('is closed by an unsubscribe %s', async (when) => {
    const { ring, clock, write } = setup({ overflow: 'block' });
    const got = [];
    write('a');
    const subscription = from(ring.reader()).subscribe(({ event }) => got.push(event));
    if (when !== 'at once') await clock.settle();
    subscription.unsubscribe();
    expect(ring.stats().readers).toBe(0);
    write('bc');
    await clock.settle();
    expect([got.join(''), ring.readBatch().events.join('')]).toEqual(
      when === 'at once' ? ['', 'abc'] : ['a', 'bc'],
    );
  });

  it('completes once a stopped Ring is read', async () => {
    const { ring, write } = setup();
    const got = [];
    write('ab');
    await Promise.all([from(ring.reader()).forEach(({ event }) => got.push(event)), ring.stop()]);
    expect(got).toEqual(['a', 'b']);
  });
});
