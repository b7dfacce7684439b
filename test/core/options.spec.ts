import { availableParallelism } from 'node:os';
import { BufferOptionsError, CounterBuffer, MapBuffer, QueueBuffer } from '../../lib/core/index.js';
import { RateLimiterManager, TokenBucketRateLimiter } from '../../lib/flow/index.js';
import { queue } from './harness.js';

const processor = () => {};
const manager = new RateLimiterManager({
  create: () => new TokenBucketRateLimiter({ capacity: 1, refillIntervalMs: 1 }),
});

describe('options', () => {
  it('has the documented defaults', () => {
    const stats = new QueueBuffer({ processor, capacity: undefined }).stats();
    expect(stats).toMatchObject({ name: 'default', state: 'running', capacity: 1_000_000 });
    expect(stats.partitions).toHaveLength(availableParallelism());
    expect(stats.partitions[0].triggers).toMatchObject({ intervalMs: 5000, size: Infinity });
  });

  it('reads numbers as the environment holds them', () => {
    const stats = queue({
      capacity: '500',
      partitions: ' 3 ',
      flushOn: { size: '20\r' },
    }).buffer.stats();
    expect([stats.capacity, stats.partitions.length]).toEqual([500, 3]);
    expect(stats.partitions[0].triggers.size).toBe(20);
  });

  it('names the buffer, the option, the rule and the value', () => {
    expect(() => queue({ retry: { initialDelayMs: '5s' } })).toThrow(
      `Buffer "test": retry.initialDelayMs must be a number of milliseconds from 0 to 2147483647; got '5s'.`,
    );
  });

  it.each(['transport', 'connection'])('shows no password of a URL given as %s', (option) => {
    expect(() => queue({ [option]: 'redis://:secret@cache' })).toThrow(/; got 'redis:\/\/…'\.$/);
  });

  it.each([
    ['flushSize', { flushSize: 1 }],
    ['flushOn.count', { flushOn: { count: 1 } }],
    ['flushOn.cron', { flushOn: { cron: '* * * * *' } }],
    ['flushOn', { flushOn: 100 }],
    ['name', { name: '' }],
    ['partitions', { partitions: 0 }],
    ['partitions', { partitions: 1025 }],
    ['partitions', { partitions: 1.5 }],
    ['capacity', { capacity: NaN }],
    ['capacity', { capacity: '' }],
    ['capacity', { capacity: null }],
    ['capacity', { capacity: Infinity }],
    ['processingIntervalMs', { processingIntervalMs: 2 ** 31 }],
    ['processingTimeoutMs', { processingTimeoutMs: Infinity }],
    ['overflow', { overflow: 'drop' }],
    ['partitioner', { partitioner: 'leastUsed' }],
    ['partitionKey', { partitionKey: async () => 1 }],
    ['retry.attempts', { retry: { attempts: 0 } }],
    ['retry.isolate', { retry: { isolate: 'yes' } }],
    ['concurrency', { concurrency: 0 }],
    ['rateLimit', { rateLimit: 10 }],
    ['rateLimit', { rateLimit: manager }],
    ['circuitBreaker.threshold', { circuitBreaker: { threshold: 1 } }],
    ['admission.key', { admission: { limiter: manager } }],
    ['journal', { journal: { directory: 'data' } }],
    ['transport', { transport: { connect() {} } }],
    ['merge', { merge: () => 1 }],
    ['flushOn.size', { flushOn: { size: 11 }, capacity: 10 }],
    ['flushOn.bytes', { flushOn: { bytes: 11 }, capacityBytes: 10 }],
    ['jitter.size', { jitter: { size: 1 } }],
    ['jitter.intervalMs', { jitter: { intervalMs: 1 }, processingIntervalMs: Infinity }],
    ['retry.initialDelayMs', { retry: { initialDelayMs: 2, maxDelayMs: 1 } }],
  ])('refuses a bad %s (case %#)', (option, options) => {
    expect(() => queue(options)).toThrow(BufferOptionsError);
    expect(() => queue(options)).toThrow(expect.objectContaining({ option }));
  });

  it.each([QueueBuffer, MapBuffer, CounterBuffer])('%p needs a processor', (Kind) => {
    expect(() => new Kind({ name: 'x' })).toThrow('Buffer "x": processor is required');
    expect(() => new Kind()).toThrow(BufferOptionsError);
  });
});
