import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import { FiberPool, PoolClosedError, PoolFullError } from '../../lib/flow/index.js';
import { FakeClock } from '../support/fake-clock.js';
import { gate, throwing } from './helpers.js';

const { signal } = new AbortController();

function setUp(options = {}) {
  const clock = new FakeClock();
  const pool = new FiberPool({ maxFibers: 1, clock, ...options });
  const started = [];
  const run = (data, more = {}) => pool.run({ data, function: (d) => started.push(d), ...more });
  return { clock, pool, started, run };
}

describe('FiberPool', () => {
  it('runs at most maxFibers at once, and the rest in order', async () => {
    const { clock, pool, started, run } = setUp({ maxFibers: 2 });
    const [first, second] = [gate(), gate()];
    const result = pool.run({ function: () => first.promise });
    expect([pool.busyFibers, pool.idleFibers]).toEqual([1, 1]);
    pool.run({ function: () => second.promise });
    for (const name of 'abc') run(name);
    await clock.settle();
    expect([started, pool.busyFibers, pool.idleFibers]).toEqual([[], 2, 0]);
    first.open('result');
    await clock.settle();
    expect(await result).toBe('result');
    expect([started, pool.busyFibers, clock.timers.size]).toEqual([['a', 'b', 'c'], 1, 0]);
  });

  it('frees the fiber of a function that throws or rejects', async () => {
    const { pool } = setUp();
    const error = new Error('mine');
    await expect(pool.run({ function: throwing(error) })).rejects.toBe(error);
    await expect(pool.run({ function: () => Promise.reject(error) })).rejects.toBe(error);
    expect(pool.busyFibers).toBe(0);
  });

  it('lets 10 wait by default, for 10 seconds, and never runs those that gave up', async () => {
    const { clock, pool, started, run } = setUp();
    const release = await pool.acquire(signal);
    const waits = Array.from({ length: 10 }, (_, i) => run(i).catch((error) => error.code));
    await expect(run('one too many')).rejects.toBeInstanceOf(PoolFullError);
    expect(await clock.until(Promise.all(waits))).toEqual(Array(10).fill('BUFFER_POOL_TIMEOUT'));
    expect(clock.time).toBe(10_000);
    const later = run('later');
    release();
    await later;
    expect(started).toEqual(['later']);
  });

  it("takes a task's own waitTimeout, which does not limit the function", async () => {
    const { clock, pool, run } = setUp({ defaultWaitTimeout: 10 });
    const work = gate();
    const slow = pool.run({ function: () => work.promise });
    const patient = run('patient', { waitTimeout: Infinity });
    await expect(clock.until(run('a', { waitTimeout: '50' }))).rejects.toMatchObject({
      timeoutMs: 50,
    });
    expect(clock.timers.size).toBe(0);
    work.open('done');
    expect(await Promise.all([slow, patient])).toEqual(['done', 1]);
  });

  it('rejects a bad task without taking a fiber', async () => {
    const { pool, run } = setUp();
    await expect(pool.run({ data: 1 })).rejects.toThrow('FiberPool.run: function is required');
    await expect(pool.run(() => 1)).rejects.toThrow('must be an object');
    await expect(run(1, { waitTimeout: '5s' })).rejects.toMatchObject({ option: 'waitTimeout' });
    expect(pool.busyFibers).toBe(0);
  });

  it('on close rejects those who wait and later calls, and lets the running finish', async () => {
    const { clock, pool, run } = setUp();
    const work = gate();
    const running = pool.run({ function: () => work.promise });
    const waits = [run('a'), pool.acquire(signal)];
    expect(pool.isClosed()).toBe(false);
    pool.close();
    for (const { reason } of await Promise.allSettled([...waits, run('b'), pool.acquire(signal)])) {
      expect(reason).toBeInstanceOf(PoolClosedError);
    }
    work.open('done');
    expect(await running).toBe('done');
    expect([pool.isClosed(), pool.idleFibers, clock.timers.size]).toEqual([true, 0, 0]);
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  it("wraps a function, which keeps this, its arguments and its caller's context", async () => {
    const storage = new AsyncLocalStorage();
    const service = {
      name: 'service',
      send: setUp().pool.wrap(function (...args) {
        return [this.name, ...args, storage.getStore()];
      }),
    };
    const calls = [1, 2].map((n) => storage.run(`request ${n}`, () => service.send(n)));
    expect(await Promise.all(calls)).toEqual([
      ['service', 1, 'request 1'],
      ['service', 2, 'request 2'],
    ]);
  });
});

describe('FiberPool.acquire', () => {
  it('shares the line with run, outside maxWaits and the timeout', async () => {
    const { clock, pool, started, run } = setUp({ maxWaits: 1 });
    const acquire = (name) => pool.acquire(signal).then((done) => (started.push(name), done()));
    const release = await pool.acquire(signal);
    const waits = [acquire('a'), acquire('b')];
    await clock.advance(1_000_000);
    waits.push(run('c'), acquire('d'));
    release();
    await Promise.all([...waits, acquire('e')]);
    expect(started).toEqual([...'abcde']);
    expect(getEventListeners(signal, 'abort')).toEqual([]);
  });

  it('frees one fiber however often it is released', async () => {
    const { pool } = setUp({ maxFibers: 2 });
    const [release] = [await pool.acquire(signal), await pool.acquire(signal)];
    release();
    release();
    expect(pool.busyFibers).toBe(1);
  });

  it('leaves the line on abort, and the others keep their places', async () => {
    const { pool, started, run } = setUp();
    const controller = new AbortController();
    const release = await pool.acquire(signal);
    const [before, aborted, after] = [run('a'), pool.acquire(controller.signal), run('b')];
    controller.abort('stop');
    await expect(aborted).rejects.toBe('stop');
    expect(getEventListeners(controller.signal, 'abort')).toEqual([]);
    release();
    await Promise.all([before, after]);
    await expect(pool.acquire(controller.signal)).rejects.toBe('stop');
    expect([started, pool.busyFibers]).toEqual([['a', 'b'], 0]);
  });
});
