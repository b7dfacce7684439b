import {
  LeakyBucketRateLimiter,
  RateLimitedError,
  RateLimiterManager,
  TokenBucketRateLimiter,
} from '../../lib/flow/index.js';
import { FakeClock } from '../support/fake-clock.js';
import { thrownBy, throwing } from './helpers.js';

function setUp(options = {}, bucketOptions = {}) {
  const clock = new FakeClock();
  const create = () =>
    new TokenBucketRateLimiter({ capacity: 1, refillIntervalMs: 100, clock, ...bucketOptions });
  return { clock, manager: new RateLimiterManager({ create, clock, ...options }) };
}

function useEach(manager, keys) {
  for (const key of keys) manager.tryAcquire(key);
}

describe('RateLimiterManager', () => {
  it('limits each key alone, comparing keys as a Map does', () => {
    const { manager } = setUp();
    const keys = [1, '1', NaN, undefined, null, {}, {}, '__proto__'];
    expect(keys.map((key) => manager.tryAcquire(key))).toEqual(keys.map(() => 0));
    expect(keys.map((key) => manager.tryAcquire(key))).toEqual(keys.map(() => 100));
  });

  it('hands the key to create, once', () => {
    const create = jest.fn(
      (capacity) => new TokenBucketRateLimiter({ capacity, refillIntervalMs: 1 }),
    );
    useEach(new RateLimiterManager({ create }), [5, 5, 7]);
    expect(create.mock.calls).toEqual([[5], [7]]);
  });

  it('answers and resets by key, making no limiter for a question', () => {
    const { manager } = setUp();
    manager.challenge('a');
    manager.challenge('b');
    manager.reset('b');
    manager.reset('c');
    expect([...'abc'].map((key) => manager.isBlocking(key))).toEqual([true, false, false]);
    expect([...'abc'].map((key) => manager.isIdle(key))).toEqual([false, true, true]);
    expect(manager.size()).toBe(2);
  });

  it('waits for the turn of a limiter that queues', async () => {
    const create = () => new LeakyBucketRateLimiter({ capacity: 1, leakIntervalMs: 100, clock });
    const { clock, manager } = setUp({ create });
    const calls = [...'aab'].map((key) => manager.call(key, () => clock.time));
    expect(await clock.until(Promise.all(calls))).toEqual([0, 100, 0]);
  });

  it("builds the error of the key's limiter, which does not hold the key", () => {
    class TryLater extends Error {}
    for (const [errorCtorOnLimited, Expected] of [
      [undefined, RateLimitedError],
      [TryLater, TryLater],
    ]) {
      const { manager } = setUp({}, { errorCtorOnLimited });
      manager.challenge('secret');
      const error = manager.limitedError('secret', 42);
      expect(error).toBeInstanceOf(Expected);
      expect(error.retryAfterMs).toBe(42);
      expect(error.message).not.toContain('secret');
    }
  });

  const cause = new Error('no plan');
  it.each([
    ['throws', throwing(cause), 'create threw'],
    ['returns nothing', () => undefined, 'create must return a limiter'],
    ['rejects', () => Promise.reject(cause), 'create must return a limiter'],
  ])('refuses the call and keeps nothing when create %s', (_, create, detail) => {
    const { manager } = setUp({ create });
    const expected = { code: 'BUFFER_CALLBACK_FAILED', message: expect.stringContaining(detail) };
    expect(manager.tryAcquire('a')).toBe(1000);
    expect(manager.limitedError('a', 1000)).toMatchObject(expected);
    expect(thrownBy(() => manager.challenge('a'))).toMatchObject(expected);
    expect(manager.size()).toBe(0);
  });

  describe('cleaning', () => {
    it('drops the idle limiters on clean, and no other', () => {
      const { clock, manager } = setUp();
      useEach(manager, 'ab');
      clock.time = 100;
      useEach(manager, 'c');
      expect(manager.clean()).toBe(2);
      expect(manager.isBlocking('c')).toBe(true);
    });

    it('drops those unused for cleanDelayMs during later calls, with no timer', () => {
      const { clock, manager } = setUp({ cleanDelayMs: 1000 });
      useEach(manager, 'abcdefgh');
      clock.time = 999;
      useEach(manager, 'z'.repeat(20));
      expect(manager.size()).toBe(9);
      clock.time = 2000;
      useEach(manager, 'z'.repeat(20));
      expect(manager.size()).toBe(1);
      expect(clock.timers.size).toBe(0);
    });

    it('keeps a limiter that is unused but not yet idle', () => {
      const { clock, manager } = setUp({ cleanDelayMs: 10 });
      useEach(manager, 'a');
      clock.time = 99;
      useEach(manager, 'z'.repeat(20));
      expect(manager.tryAcquire('a')).toBe(1);
    });

    it('never drops the limiter that the call is about to use', () => {
      const { manager } = setUp({ cleanDelayMs: 0 });
      expect([manager.tryAcquire('a'), manager.tryAcquire('a')]).toEqual([0, 100]);
    });
  });

  describe('at maxKeys', () => {
    it('holds 100,000 of a million busy keys, asking at most two limiters a call', () => {
      let asked = 0;
      const no = () => false;
      const isIdle = () => ++asked < 0;
      const busy = { tryAcquire: () => 0, challenge: no, isBlocking: no, reset: no, isIdle };
      const { clock, manager } = setUp({ create: () => busy, cleanDelayMs: 1 });
      let mostAsked = 0;
      for (let key = 0; key < 1_000_000; key++, clock.time++, asked = 0) {
        manager.tryAcquire(key);
        if (asked > mostAsked) mostAsked = asked;
      }
      expect(manager.size()).toBe(100_000);
      expect(mostAsked).toBe(2);
    });

    it('admits new keys, and no flood of them frees a key that came back', () => {
      const { manager } = setUp({ maxKeys: 10 });
      useEach(manager, ['hot', 'hot']);
      const waits = Array.from({ length: 1000 }, (_, key) => manager.tryAcquire(key));
      expect(new Set(waits)).toEqual(new Set([0]));
      expect(manager.tryAcquire('hot')).toBe(100);
      expect(manager.size()).toBe(10);
    });

    it('keeps a key that goes on writing among other keys that come back', () => {
      const { manager } = setUp({ maxKeys: 10 });
      let passed = 0;
      for (let key = 0; key < 1000; key++) {
        if (key % 5 === 0 && manager.tryAcquire('hot') === 0) passed++;
        useEach(manager, [key, key]);
        if (key === 0) useEach(manager, ['hot']);
      }
      expect(passed).toBe(1);
      expect(manager.size()).toBe(10);
    });

    it('leaves new keys room to be limited in a table full of old ones', () => {
      const { manager } = setUp({ maxKeys: 10 });
      useEach(manager, 'aabbccddeeffgghhiijj');
      useEach(manager, 'xy');
      expect([...'abcxy'].map((key) => manager.isBlocking(key))).toEqual([
        false,
        false,
        true,
        true,
        true,
      ]);
    });
  });
});
