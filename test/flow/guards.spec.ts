import * as flow from '../../lib/flow/index.js';
import { FakeClock } from '../support/fake-clock.js';
import { thrownBy, throwing } from './helpers.js';

const bucket = (options) =>
  new flow.TokenBucketRateLimiter({ capacity: 1, refillIntervalMs: 100, ...options });
const leaky = (options) =>
  new flow.LeakyBucketRateLimiter({ capacity: 0, leakIntervalMs: 100, ...options });
const counting = (options) => new flow.CountingRateLimiter({ limits: 1, ...options });

function forOneKey(create, options) {
  const manager = new flow.RateLimiterManager({ create: () => create(options) });
  return {
    call: (...args) => manager.call('key', ...args),
    wrap: (fn) => manager.wrap('key', fn),
    challenge: () => manager.challenge('key'),
  };
}

const challenge = (guard) => guard.challenge();
const limited = { block: challenge, code: 'BUFFER_RATE_LIMITED', custom: 'errorCtorOnLimited' };

// Each lets one call through, and `block` makes it refuse the next.
const guards = [
  { name: 'token bucket', create: bucket, ...limited },
  { name: 'counting limiter', create: counting, ...limited },
  { name: 'leaky bucket', create: leaky, waits: true, ...limited },
  { name: 'manager of token buckets', create: (o) => forOneKey(bucket, o), ...limited },
  { name: 'manager of leaky buckets', create: (o) => forOneKey(leaky, o), waits: true, ...limited },
  {
    name: 'breaker',
    create: (options) => new flow.CircuitBreaker({ breakThreshold: 1, ...options }),
    block: (breaker) => thrownBy(() => breaker.call(throwing(new Error('down')))),
    code: 'BUFFER_CIRCUIT_OPEN',
    custom: 'errorCtorOnOpen',
  },
  {
    name: 'mutex',
    create: (options) => new flow.MemoryMutex(options),
    block: (mutex) => mutex.lock(),
    code: 'BUFFER_MUTEX_LOCKED',
  },
];

describe.each(guards)('a $name as a guard', ({ create, block, code, custom, waits }) => {
  const make = (options?) => create({ clock: new FakeClock(), ...options });
  const failureOf = (work) => (waits ? work().catch((error) => error) : thrownBy(work));

  it('passes the arguments of call, and returns the result', async () => {
    const result = make().call((a, b) => a + b, 1, 2);
    expect(waits ? await result : result).toBe(3);
  });

  it.each([
    function (step) {
      return this.base + step;
    },
    async function (step) {
      return this.base + step;
    },
  ])('keeps this and the arguments of a wrapped %p', async (add) => {
    expect(await { base: 40, add: make().wrap(add) }.add(2)).toBe(42);
  });

  it("passes on the function's own error, thrown or rejected", async () => {
    const error = new Error('mine');
    expect(await failureOf(() => make().call(throwing(error)))).toBe(error);
    await expect(make().call(() => Promise.reject(error))).rejects.toBe(error);
  });

  it('refuses with a typed error, without calling the function', async () => {
    const guard = make();
    const fn = jest.fn();
    block(guard);
    const error = await failureOf(() => guard.wrap(fn)());
    expect(error).toBeInstanceOf(flow.BufferError);
    expect(error.code).toBe(code);
    expect(fn).not.toHaveBeenCalled();
  });

  it('refuses an async function with a rejection, not a throw', async () => {
    const guard = make();
    block(guard);
    await expect(guard.call(async () => 1)).rejects.toMatchObject({ code });
    await expect(guard.wrap(async () => 1)()).rejects.toMatchObject({ code });
    await expect(guard.wrap(bucket({}).wrap(async () => 1))()).rejects.toMatchObject({ code });
  });

  it('spends nothing on what is no function', async () => {
    const guard = make();
    await expect(async () => guard.call('nope')).rejects.toThrow('fn must be a function');
    expect(() => guard.wrap(undefined)).toThrow(flow.BufferOptionsError);
    expect(await guard.call(() => 'passed')).toBe('passed');
  });

  if (custom) {
    it(`refuses with the class given as ${custom}`, async () => {
      class TryLater extends Error {}
      const guard = make({ [custom]: TryLater });
      block(guard);
      const error = await failureOf(() => guard.call(() => 1));
      expect(error).toBeInstanceOf(TryLater);
      expect(error.retryAfterMs).toBeGreaterThan(0);
      expect(error.message).toContain(`try again in ${error.retryAfterMs} ms`);
    });
  }
});

it('runs a lazy query, which starts at each then, only once', async () => {
  const query = { then: jest.fn((resolve) => resolve('rows')) };
  expect(await new flow.CircuitBreaker().call(() => query)).toBe('rows');
  expect(query.then).toHaveBeenCalledTimes(1);
});
