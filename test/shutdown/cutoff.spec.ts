import { setImmediate } from 'node:timers/promises';
import { BufferRegistry } from '../../lib/index.js';
import { bootWith, logs, never } from '../nest/support.js';

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const fail = () => Promise.reject(new Error('down'));
const retry = { attempts: Infinity };

beforeEach(() => void jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] }));
afterEach(() => void jest.useRealTimers());

/** Closes an app whose own hook outlasts the deadline, while each buffer is written to. */
async function closeUnderWrites(buffers, everyMs, written = buffers, providers = []) {
  let entered;
  const hasEntered = new Promise((resolve) => (entered = resolve));
  const slow = {
    onModuleDestroy: jest.fn().mockImplementationOnce(() => (entered(), sleep(30_000))),
  };
  const app = await bootWith(buffers, [{ provide: 'slow', useValue: slow }, ...providers]);
  const registry = app.get(BufferRegistry);
  const closed = app.close();
  await hasEntered;

  const refusedAt = {};
  for (let now = 0; now <= 30_000; now += everyMs) {
    for (const { name } of written) {
      if (registry.get(name).stats().state === 'draining') registry.get(name).push(now);
      else refusedAt[name] ??= now;
    }
    await jest.advanceTimersByTimeAsync(everyMs);
    await setImmediate();
  }
  await closed;
  return { refusedAt, stats: (name) => registry.get(name).stats() };
}

describe('writes that go on until the deadline', () => {
  it('are refused for its last five seconds, so that each accepted one is delivered', async () => {
    const views = { name: 'views', processor: () => sleep(700), partitions: 1 };
    const { refusedAt, stats } = await closeUnderWrites([views], 250);

    expect(refusedAt).toEqual({ views: 20_000 });
    expect(stats('views')).toMatchObject({ written: 80, processed: 80 });
  });

  it('are refused sooner by a buffer whose sink cannot keep up, and by no other', async () => {
    const slow = { name: 'slow', processor: () => sleep(750), partitions: 1 };
    const buffers = [
      { ...slow, processingBatchSize: 1 },
      { name: 'quick', processor() {} },
    ];
    const { refusedAt, stats } = await closeUnderWrites(buffers, 250);

    expect(refusedAt.quick).toBeGreaterThanOrEqual(20_000);
    expect(refusedAt.slow).toBeGreaterThan(7000);
    expect(stats('slow')).toMatchObject({ processed: stats('slow').written, deadLettered: 0 });
  });

  it('still pass from one buffer to the next', async () => {
    let second;
    const first = {
      name: 'first',
      partitions: 1,
      processor: (batch) => sleep(700).then(() => second.pushAll(batch)),
    };
    const grab = {
      provide: 'grab',
      inject: [BufferRegistry],
      useFactory: (registry) => ({ onModuleInit: () => (second = registry.get('second')) }),
    };
    const buffers = [first, { name: 'second', processor: () => sleep(100) }];
    const { stats } = await closeUnderWrites(buffers, 250, [first], [grab]);

    expect(stats('second')).toMatchObject({ processed: 80, deadLettered: 0 });
  });
});

describe('a drain that waits for a sink', () => {
  async function linesAfter(definition, waitMs) {
    const app = await bootWith([{ name: 'views', ...definition }]);
    app.get(BufferRegistry).get('views').pushAll([1, 2]);
    const closed = app.close();
    const lines = () => logs.warn.filter((line) => line.startsWith('Shutdown waits'));
    for (let turn = 0; turn < 5; turn++) await setImmediate();
    await jest.advanceTimersByTimeAsync(waitMs);
    const early = lines();
    await jest.advanceTimersByTimeAsync(30_000);
    await closed;
    expect(lines()).toEqual(early);
    return early;
  }

  it('says at once what for, how long, and which option sets that', async () => {
    expect(await linesAfter({ processor: fail, retry }, 50)).toEqual([
      'Shutdown waits up to 25 s more for 2 items of Buffer "views" (its processor fails). To ' +
        'wait less, as in development or tests, lower shutdownTimeoutMs in ' +
        'PartitionedBufferModule.forRoot().',
    ]);
  });

  it('says so after two seconds if the sink does not answer', async () => {
    expect(await linesAfter({ processor: never }, 2100)).toEqual([
      expect.stringContaining('(its processor has not answered)'),
    ]);
  });

  it('says nothing of a sink that works', async () => {
    expect(await linesAfter({ processor: () => sleep(1000) }, 3000)).toEqual([]);
  });
});
