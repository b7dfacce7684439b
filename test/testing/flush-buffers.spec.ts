import {
  BufferNotReadyError,
  BufferRegistry,
  getBufferToken,
  NonRetryableError,
  PartialBatchError,
  PartitionedBufferModule,
} from '../../lib/index.js';
import { flushBuffers } from '../../lib/testing/index.js';
import { bootWith, compile, nextEvent } from '../nest/support.js';

describe('flushBuffers', () => {
  beforeEach(() => jest.useFakeTimers());
  afterEach(() => jest.useRealTimers());

  async function bootQueue(options) {
    const app = await bootWith([{ partitions: 1, ...options }]);
    return { app, queue: app.get(getBufferToken()) };
  }

  it('delivers what processors write to each other, and leaves the buffers open', async () => {
    const totals = [];
    const app = await bootWith([
      { name: 'totals', type: 'counter', processor: (batch) => totals.push(...batch) },
      {
        name: 'views',
        partitions: 1,
        processor: (batch) => batch.forEach((page) => counter.increment(page)),
      },
      { name: 'recent', type: 'ring' },
    ]);
    const [counter, views] = ['totals', 'views'].map((name) => app.get(getBufferToken(name)));

    views.pushAll(['/', '/']);
    await flushBuffers(app);

    expect(totals).toEqual([{ key: '/', count: 2 }]);
    expect(views.stats().state).toBe('running');
    expect(jest.getTimerCount()).toBe(0);
  });

  it("rejects with the processor's error after the rest, and waits for no retry", async () => {
    const error = new Error('down');
    const { app, queue } = await bootQueue({
      processingBatchSize: 1,
      retry: { attempts: Infinity },
      processor: ([item]) => (item === 'bad' ? Promise.reject(error) : undefined),
    });
    queue.pushAll(['bad', 'good']);

    await expect(flushBuffers(app)).rejects.toBe(error);

    expect(queue.stats()).toMatchObject({ processed: 1, deadLettered: 1, retries: 0 });
    expect((await queue.deadLetters())[0].error.cause).toBe(error);
    expect(jest.getTimerCount()).toBe(0);
  });

  it('fails only the listed items of a partial failure', async () => {
    const [passing, final] = [new Error('busy'), new NonRetryableError()];
    const error = new PartialBatchError([
      { index: 0, error: passing },
      { index: 2, error: final },
    ]);
    const { app, queue } = await bootQueue({ processor: () => Promise.reject(error) });
    queue.pushAll(['a', 'b', 'c']);

    await expect(flushBuffers(app)).rejects.toBe(error);

    const letters = await queue.deadLetters();
    expect(letters.map(({ item }) => item)).toEqual(['a', 'c']);
    expect(letters[0].error.cause).toBe(passing);
    expect(letters[1].error).toBe(final);
  });

  it('gives retries back afterwards, on the fake clock', async () => {
    const processor = jest.fn().mockRejectedValueOnce(new Error('down'));
    const { app, queue } = await bootQueue({ processor });
    await flushBuffers(app);

    queue.push('a');
    const drained = app.get(BufferRegistry).drain();
    await nextEvent(queue, 'processing:exception');
    await jest.advanceTimersByTimeAsync(100);
    await drained;

    expect(queue.stats()).toMatchObject({ processed: 1, retries: 1 });
  });

  it('refuses a module that was not initialised, and anything but an app', async () => {
    const buffers = [{ processor() {} }];
    const module = await compile({ imports: [PartitionedBufferModule.forRoot({ buffers })] });

    await expect(flushBuffers(module)).rejects.toThrow(BufferNotReadyError);
    await expect(flushBuffers(undefined)).rejects.toThrow(
      'app must be a Nest app or testing module',
    );
    await expect(flushBuffers(module.get(BufferRegistry))).rejects.toThrow(
      'app must be a Nest app',
    );
  });
});
