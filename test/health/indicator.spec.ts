import { PartitionedBufferHealthModule } from '../../lib/health/index.js';
import { defineQueue, NonRetryableError } from '../../lib/index.js';
import { boot, never } from '../nest/support.js';
import { FakeClock } from '../support/fake-clock.js';
import { bootHealth } from './support.js';

const processor = () => {};
const failing = (error) => () => Promise.reject(error);

/** One buffer on a fake clock, holding one item. */
async function holding(definition) {
  const clock = new FakeClock();
  const health = await bootHealth([{ partitions: 1, clock, ...definition }]);
  health.get().push('secret');
  return { ...health, clock };
}

describe('isHealthy', () => {
  it('is up with the figures of all five kinds', async () => {
    const { check, get } = await bootHealth([
      ...['queue', 'map', 'counter'].map((type) => ({ name: type, type, processor })),
      { name: 'dispenser', type: 'dispenser' },
      { name: 'ring', type: 'ring', capacity: 2 },
    ]);
    get('queue').pushAll([1, 2]);
    get('dispenser').append([1]);
    for (const event of [1, 2, 3]) get('ring').write(event);

    const report = await check();
    expect(report).toMatchObject({
      status: 'up',
      buffers: {
        queue: { type: 'queue', state: 'running', size: 2, inFlight: 0, parked: 0 },
        map: { type: 'map', size: 0, capacity: 1_000_000 },
        counter: { type: 'counter', size: 0 },
        dispenser: { type: 'dispenser', size: 1 },
        ring: { type: 'ring', size: 2, dropped: 1 },
      },
    });
    expect(report.message).toBeUndefined();
  });

  it.each([
    [{ processor }, (buffer) => buffer.pushAll([1, 2])],
    [{ type: 'dispenser' }, (buffer) => buffer.append([1, 2])],
    [{ type: 'ring', overflow: 'block' }, (buffer) => [1, 2].map((n) => buffer.write(n))],
  ])('is down when a buffer is full (%j)', async (definition, fill) => {
    const { check, get } = await bootHealth([{ capacity: 2, ...definition }]);
    fill(get());
    expect(await check()).toMatchObject({ status: 'down', message: 'Buffer "default" is full.' });
  });

  it('looks only at the buffers that it is given', async () => {
    const Views = defineQueue({ name: 'views', processor });
    const { check, get } = await bootHealth([Views, { name: 'other', processor }]);
    await get('other').stop();

    expect(await check({ buffers: [Views] })).toEqual({
      status: 'up',
      buffers: { views: expect.anything() },
    });
    expect(await check({ buffers: ['other'] })).toMatchObject({
      status: 'down',
      message: 'Buffer "other" has stopped.',
    });
  });

  it.each([{ processor }, { type: 'ring' }])(
    'is down once shutdown begins (%j)',
    async (buffer) => {
      let report;
      class Probe {
        onModuleDestroy() {
          report = indicator.isHealthy('key').key;
        }
      }
      const { app, indicator } = await bootHealth([buffer], { shutdownTimeoutMs: 20_000 }, [Probe]);
      await app.close();

      expect(report).toMatchObject({ status: 'down', message: 'Buffer "default" is stopping.' });
    },
  );

  it('is down when an item is older than maxAgeMs', async () => {
    const { check, clock, get } = await holding({ processor });
    await clock.advance(1000);
    expect((await check({ maxAgeMs: '1000' })).status).toBe('up');
    await clock.advance(1);
    expect(await check({ maxAgeMs: 1000 })).toMatchObject({
      status: 'down',
      message: expect.stringContaining('is stalled'),
      buffers: { default: { oldestAgeMs: 1001 } },
    });
    await clock.until(get().stop());
  });

  it('counts a buffer as stalled after its interval and its timeout, by default', async () => {
    const retry = { awaitAborted: true };
    const times = { processingIntervalMs: 100, processingTimeoutMs: 200 };
    const { check, clock, get } = await holding({ processor: never, retry, ...times });

    await clock.advance(300);
    expect((await check()).status).not.toBe('down');
    await clock.advance(1);
    expect((await check()).message).toContain('is stalled (an item has waited over 300 ms)');
    expect((await check({ maxAgeMs: Infinity })).status).not.toBe('down');
    await clock.until(get().stop());
  });

  it('is degraded while paused, however long', async () => {
    const { check, clock, get } = await holding({ processor });
    get().pause();
    await clock.advance(600_000);
    expect(await check()).toMatchObject({
      status: 'degraded',
      message: 'Buffer "default" is paused.',
    });
    await clock.until(get().stop());
  });

  it("is degraded through one group's outage and its catching up, and down if two lag", async () => {
    let call = failing(new Error('down'));
    const { check, clock, get } = await holding({
      groupBy: String,
      processingBatchSize: 1,
      processingTimeoutMs: 1e9,
      retry: { attempts: 1000 },
      processor: () => call(),
    });
    const report = () => check({ maxAgeMs: 10_000 });
    get().push('secret');
    await clock.advance(100_000);
    expect((await report()).message).toBe('Buffer "default" is retrying in 1 group.');

    call = async () => void (call = never);
    await clock.advance(30_000);
    expect(await report()).toMatchObject({
      status: 'degraded',
      message: 'Buffer "default" has a group that is behind.',
    });
    expect(JSON.stringify(await report())).not.toContain('secret');

    get().push('other');
    await clock.advance(30_000);
    expect((await report()).status).toBe('down');
    await clock.until(get().stop({ timeoutMs: 0 }));
  });

  it('never counts a buffer with no interval as stalled, by default', async () => {
    const { check, clock, get } = await holding({ processor, processingIntervalMs: Infinity });
    await clock.advance(1e9);
    expect((await check()).status).toBe('up');
    await clock.until(get().stop());
  });

  it('is degraded while retrying, and down once the breaker opens', async () => {
    const { check, clock, get } = await holding({
      processor: failing(new Error('secret')),
      flushOn: { size: 1 },
      circuitBreaker: { breakThreshold: 2 },
    });
    await clock.settle();
    expect(await check()).toMatchObject({
      status: 'degraded',
      message: 'Buffer "default" is retrying in 1 partition.',
    });

    await clock.advance(1000);
    const report = await check();
    expect(report).toMatchObject({ status: 'down', buffers: { default: { breaker: 'open' } } });
    expect(JSON.stringify(report)).not.toContain('secret');
    await clock.until(get().stop({ timeoutMs: 0 }));
  });

  it('is degraded while letters are parked', async () => {
    const { check, get } = await bootHealth([{ processor: failing(new NonRetryableError()) }]);
    get().push(1);
    await get().flush();
    expect(await check()).toMatchObject({
      status: 'degraded',
      message: 'Buffer "default" has 1 parked dead letter.',
    });

    await get().clearDeadLetters();
    expect((await check()).status).toBe('up');
  });
});

describe('checkSize', () => {
  it('is down above maxSize, counting items in flight', async () => {
    const { check, clock, get } = await holding({ processor: never, flushOn: { size: 2 } });
    get().push(2);
    await clock.settle();
    get().push(3);
    const figures = { buffer: 'default', size: 1, inFlight: 2 };

    expect(await check({ maxSize: 3 }, 'checkSize')).toEqual({
      status: 'up',
      maxSize: 3,
      ...figures,
    });
    expect(await check({ maxSize: '2' }, 'checkSize')).toMatchObject({
      status: 'down',
      ...figures,
    });
    await clock.until(get().stop({ timeoutMs: 0 }));
  });

  it('measures a Ring', async () => {
    const { check, get } = await bootHealth([{ name: 'recent', type: 'ring' }]);
    get('recent').write(1);
    expect(await check({ buffer: 'recent', maxSize: 0 }, 'checkSize')).toMatchObject({
      status: 'down',
      size: 1,
    });
  });
});

describe('misuse', () => {
  it.each([
    ['isHealthy', { buffers: ['veiws'] }, 'no buffer is named "veiws"'],
    ['isHealthy', { buffers: 'views' }, 'buffers must be an array'],
    ['isHealthy', { maxAgeMs: NaN }, 'maxAgeMs must be'],
    ['checkSize', { buffer: 'veiws', maxSize: 1 }, 'no buffer is named "veiws"'],
    ['checkSize', {}, 'maxSize is required'],
  ])('of %s with %j is refused by name', async (method, options, message) => {
    const { indicator } = await bootHealth([{ processor }]);
    expect(() => indicator[method]('key', options)).toThrow(message);
  });

  it('of the module without forRoot fails the boot', async () => {
    await expect(boot({ imports: [PartitionedBufferHealthModule] })).rejects.toMatchObject({
      code: 'BUFFER_NO_ROOT',
    });
  });
});
