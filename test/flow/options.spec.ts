import * as flow from '../../lib/flow/index.js';
import { thrownBy } from './helpers.js';

const create = () => new flow.TokenBucketRateLimiter({ capacity: 1, refillIntervalMs: 1 });

// The options that each class requires, then its counts, its durations and the rest.
const classes = {
  DebounceController: [
    { function: create, delayMs: 1 },
    [],
    ['delayMs', 'maxDelayMs'],
    ['function'],
  ],
  TokenBucketRateLimiter: [
    { capacity: 1000, refillIntervalMs: 1 },
    ['capacity', 'initialTokens'],
    ['refillIntervalMs'],
    ['errorCtorOnLimited'],
  ],
  LeakyBucketRateLimiter: [
    { capacity: 1, leakIntervalMs: 1 },
    ['capacity'],
    ['leakIntervalMs'],
    ['errorCtorOnLimited'],
  ],
  SlideWindowCounter: [{}, ['windowQty'], ['windowSizeMs'], []],
  CountingRateLimiter: [{ limits: 1 }, ['limits'], [], ['counter', 'errorCtorOnLimited']],
  RateLimiterManager: [{ create }, ['maxKeys'], ['cleanDelayMs'], ['create']],
  CircuitBreaker: [
    {},
    ['breakThreshold', 'warmupThreshold'],
    ['cooldownTimeMs'],
    ['isFailure', 'counter', 'errorCtorOnOpen'],
  ],
  FiberPool: [{ maxFibers: 1 }, ['maxFibers', 'maxWaits'], ['defaultWaitTimeout'], []],
  MemoryMutex: [{}, [], [], ['reentrant']],
};

describe.each(Object.entries(classes))('%s options', (name, [needed, counts, durations, rest]) => {
  const build = (options) => new flow[name]({ ...needed, ...options });
  const expectRefused = (option, value) => {
    const error = thrownBy(() => build({ [option]: value }));
    expect(error).toBeInstanceOf(flow.BufferOptionsError);
    expect(error).toMatchObject({ code: 'BUFFER_INVALID_OPTIONS', option });
    expect(error.message).toMatch(new RegExp(`^${name}: ${option} `));
  };

  for (const option of [...counts, ...durations]) {
    it(`reads ${option} from text, and refuses what is no number`, () => {
      for (const value of ['500', ' 500 ', '5e2']) {
        expect(JSON.stringify(build({ [option]: value }))).toBe(
          JSON.stringify(build({ [option]: 500 })),
        );
      }
      for (const value of ['', ' ', '5s', '0x10', NaN, -1, null, true, 5n, [5], {}]) {
        expectRefused(option, value);
      }
      expectRefused(option, counts.includes(option) ? 1.5 : 2 ** 31);
    });
  }

  it('refuses an option of the wrong kind, and an unknown key', () => {
    for (const option of [...rest, 'clock', 'capcity', 'constructor']) {
      expectRefused(option, 'yes');
      expectRefused(option, {});
    }
  });

  it('takes undefined as the default, unless the option is required', () => {
    for (const option of [...counts, ...durations, ...rest, 'clock']) {
      if (option in needed) expectRefused(option, undefined);
      else expect(build({ [option]: undefined })).toBeInstanceOf(flow[name]);
    }
  });

  it('refuses options that are no object', () => {
    for (const options of [null, 5, []]) {
      expect(() => new flow[name](options)).toThrow(`${name}: options must be an object`);
    }
  });

  beforeEach(() => jest.useFakeTimers());
  afterEach(() => jest.useRealTimers());
});

describe('option errors', () => {
  it('name the class, the option, the rule and the value', () => {
    expect(() => new flow.CircuitBreaker({ cooldownTimeMs: '5s' })).toThrow(
      "CircuitBreaker: cooldownTimeMs must be a number of milliseconds from 1 to 2147483647; got '5s'.",
    );
  });

  it('list the options when a key is unknown', () => {
    expect(() => new flow.SlideWindowCounter({ windowSize: 1 })).toThrow(
      'windowSize is not an option (the options are windowSizeMs, windowQty, clock)',
    );
  });

  it('refuse a contradictory pair', () => {
    expect(
      () => new flow.DebounceController({ function: create, delayMs: 9, maxDelayMs: 8 }),
    ).toThrow('maxDelayMs must be at least delayMs (9); got 8.');
    expect(
      () => new flow.TokenBucketRateLimiter({ capacity: 2, refillIntervalMs: 1, initialTokens: 3 }),
    ).toThrow('initialTokens must be at most capacity (2); got 3.');
  });

  it('refuse an arrow function as an error class', () => {
    expect(() => new flow.CircuitBreaker({ errorCtorOnOpen: () => new Error() })).toThrow(
      'errorCtorOnOpen must be an error class',
    );
  });

  it('refuse Infinity, except where it means no limit', () => {
    expect(new flow.FiberPool({ maxFibers: 'Infinity' }).idleFibers).toBe(Infinity);
    expect(() => new flow.CircuitBreaker({ cooldownTimeMs: Infinity })).toThrow('got Infinity');
  });
});
