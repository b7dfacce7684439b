import { never, nextEvent } from '../nest/support.js';
import { bootHealth } from './support.js';

const fail = () => Promise.reject(new Error('down'));

describe('isAccepting', () => {
  it('is up while a buffer sits out a failing sink, where isHealthy is down', async () => {
    const retry = { attempts: Infinity };
    const circuitBreaker = { breakThreshold: 1 };
    const { check, get } = await bootHealth([
      { processor: fail, retry, circuitBreaker, flushOn: { size: 1 } },
    ]);
    get().push(1);
    await nextEvent(get(), 'breaker');

    expect(await check()).toMatchObject({ status: 'down' });
    expect(await check(undefined, 'isAccepting')).toEqual({
      status: 'up',
      buffers: { default: expect.objectContaining({ breaker: 'open' }) },
    });
  });

  it.each([
    ['queue', undefined, 'down'],
    ['queue', 'dropNewest', 'up'],
    ['queue', 'dropOldest', 'up'],
    ['dispenser', undefined, 'down'],
    ['dispenser', 'dropNewest', 'up'],
    ['ring', undefined, 'up'],
    ['ring', 'dropNewest', 'up'],
    ['ring', 'block', 'down'],
  ])('finds a full %s with overflow %s to be %s', async (type, overflow, status) => {
    const processor = type === 'queue' ? never : undefined;
    const { check, get } = await bootHealth([{ type, overflow, processor, capacity: 1 }]);
    if (type === 'queue') get().push(1);
    else if (type === 'ring') get().write(1);
    else get().append([1]);

    expect(await check(undefined, 'isAccepting')).toMatchObject({ status });
  });

  it('is down for a stopped buffer, if it is among those named', async () => {
    const { check, get } = await bootHealth(['a', 'b'].map((name) => ({ name, processor() {} })));
    await get('a').stop();

    expect(await check({ buffers: ['b'] }, 'isAccepting')).toMatchObject({ status: 'up' });
    expect(await check({}, 'isAccepting')).toMatchObject({
      status: 'down',
      message: 'Buffer "a" has stopped.',
    });
  });

  it('is down from the start of the shutdown, even with no buffer named', async () => {
    let result;
    const onModuleDestroy = () => void (result = indicator.isAccepting('key', { buffers: [] }));
    const providers = [{ provide: 'probe', useValue: { onModuleDestroy } }];
    const { app, indicator } = await bootHealth([{ processor() {} }], {}, providers);
    await app.close();

    expect(result).toEqual({ key: { status: 'down', message: 'The app is shutting down.' } });
  });

  it('refuses an unknown buffer or option', async () => {
    const { indicator } = await bootHealth([]);

    expect(() => indicator.isAccepting('key', { buffers: ['views'] })).toThrow('"views"');
    expect(() => indicator.isAccepting('key', { maxAgeMs: 1 })).toThrow('maxAgeMs');
  });
});
