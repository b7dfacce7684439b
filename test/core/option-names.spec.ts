import { bullmqTransport } from '../../lib/bullmq/index.js';
import { QueueBuffer } from '../../lib/core/index.js';
import { applyDefaults } from '../../lib/nest/definitions/apply-defaults.js';
import { fail, queue } from './harness.js';

/** `{ a: { b: value } }` for `'a.b'`. */
const nested = (path, value) =>
  path.split('.').reduceRight((inner, key) => ({ [key]: inner }), value);

describe('an option that does not exist', () => {
  it.each([
    // Guessed.
    ['batchSize', 'processingBatchSize'],
    ['maxBatchSize', 'processingBatchSize'],
    ['interval', 'processingIntervalMs'],
    ['intervalMs', 'processingIntervalMs'],
    ['flushInterval', 'processingIntervalMs'],
    ['maxWaitMs', 'processingIntervalMs'],
    ['maxSize', 'capacity'],
    ['timeout', 'processingTimeoutMs'],
    ['maxRetries', 'retry.attempts'],
    ['retry.retries', 'retry.attempts'],
    ['retry.delay', 'retry.initialDelayMs'],
    ['retry.maxDelay', 'retry.maxDelayMs'],
    ['flushOn.count', 'flushOn.size'],
    ['handler', 'processor'],
    ['key', 'partitionKey'],
    ['batchBytes', 'processingBatchBytes'],
    ['breaker', 'circuitBreaker'],
    ['circuitBreaker.failureThreshold', 'circuitBreaker.breakThreshold'],
    ['circuitBreaker.threshold', 'circuitBreaker.breakThreshold'],
    ['circuitBreaker.cooldownMs', 'circuitBreaker.cooldownTimeMs'],
    // In the wrong place.
    ['flushOn.intervalMs', 'processingIntervalMs'],
    ['isolate', 'retry.isolate'],
    ['idleMs', 'flushOn.idleMs'],
    ['flushOnSize', 'flushOn.size'],
    ['retry.onDeadLetter', 'onDeadLetter'],
    // Mistyped.
    ['capacty', 'capacity'],
    ['atuo', 'auto'],
    ['partition', 'partitions'],
    ['partition_key', 'partitionKey'],
    ['PROCESSING_INTERVAL', 'processingIntervalMs'],
    ['procesingBatchsize', 'processingBatchSize'],
    ['flushOn.szie', 'flushOn.size'],
    ['retry.attemps', 'retry.attempts'],
  ])('%s is answered with %s', (given, meant) => {
    expect(() => new QueueBuffer(nested(given, 5))).toThrow(
      expect.objectContaining({
        code: 'BUFFER_INVALID_OPTIONS',
        option: given,
        message: `Buffer "default": ${given} is not an option (did you mean ${meant}?); got 5.`,
      }),
    );
  });

  it.each(['colour', 'x', '', '__proto__', 'processing', 'a'.repeat(10_000)])(
    'gets the list if no name stands out (%#)',
    (given) => expect(() => new QueueBuffer({ [given]: 5 })).toThrow('(the options are name, '),
  );

  it('gets only a name that the same call takes', () => {
    const { buffer } = queue();
    expect(() => buffer.updateOptions({ batchSize: 5 })).toThrow('mean processingBatchSize?');
    expect(() => buffer.updateOptions({ retries: 5 })).toThrow('the options are');
    expect(() => bullmqTransport({ url: 'redis://:secret@a' })).toThrow(
      /mean connection\?\); got '\(hidden\)'/,
    );
  });
});

describe('a flag from the environment', () => {
  it.each([
    ['true', true],
    ['false', false],
    [' TRUE\r', true],
    ['False', false],
  ])('reads %j as %j', async (text, isOn) => {
    expect(queue({ auto: text }).buffer.stats().tuning !== undefined).toBe(isOn);
    const taken = applyDefaults('queue', { retry: { attempts: 2 } }, { auto: text });
    expect(taken.retry).toEqual(isOn ? {} : { attempts: 2 });

    const retry = { attempts: 1 };
    const { buffer, clock, logs } = queue({ processor: fail, retry, logErrorMessages: text });
    buffer.push(1);
    await clock.until(buffer.flush());
    expect(logs.join().includes('"down"')).toBe(isOn);
  });

  it.each(['', 'yes', '1', '0', 'truthy', 1, null])('refuses %j', (value) => {
    expect(() => queue({ heapLimit: value })).toThrow('heapLimit must be true or false');
  });
});
