import { AsyncLocalStorage } from 'node:async_hooks';
import { readFile } from 'node:fs/promises';
import { Test } from '@nestjs/testing';
import { DebounceController } from '../../lib/flow/index.js';
import { getBufferToken, PartitionedBufferModule, QueueBuffer } from '../../lib/index.js';
import { flushBuffers, ManualClock } from '../../lib/testing/index.js';

const logger = { warn() {}, error() {} };
let clock;
beforeEach(() => void (clock = new ManualClock()));

const after = (ms, value?) => new Promise((resolve) => clock.setTimer(() => resolve(value), ms));

describe('ManualClock', () => {
  it('fires timers in order, each at its own time, and none early or cancelled', async () => {
    const fired = [];
    const note = (name) => () => fired.push(`${name}@${clock.now()}`);
    clock.setTimer(note('late'), 31);
    clock.setTimer(note('first'), 10);
    clock.setTimer(note('second'), 10);
    clock.setTimer(note('cancelled'), 5).cancel();
    void after(15).then(() => clock.setTimer(note('chained'), 5));

    await clock.advance(30);

    expect([fired, clock.now()]).toEqual([['first@10', 'second@10', 'chained@20'], 30]);
  });

  it('settles work that defers more work, while time stands still', async () => {
    let turns = 0;
    const again = () => void Promise.resolve().then(() => ++turns < 50 && clock.defer(again));
    clock.defer(again);

    await clock.settle();

    expect([turns, clock.now()]).toEqual([50, 0]);
  });

  it('moves only as far as a promise needs, and settles as it does', async () => {
    void after(500);
    expect([await clock.until(after(70, 'done')), clock.now()]).toEqual(['done', 70]);

    const failing = after(30).then(() => Promise.reject(new Error('down')));
    await expect(clock.until(failing)).rejects.toThrow('down');
    expect(clock.now()).toBe(100);
  });

  it('waits for real I/O before and after a timer', async () => {
    const work = readFile(__filename)
      .then(() => after(40))
      .then(() => readFile(__filename, 'utf8'));

    expect([await clock.until(work), clock.now()]).toEqual([expect.stringMatching(/^import/), 40]);
  });

  it('gives up on a promise that endless timers never settle', async () => {
    const again = () => clock.setTimer(again, 1);
    again();

    await expect(clock.until(new Promise(() => {}))).rejects.toMatchObject({
      code: 'BUFFER_TIMEOUT',
    });
    expect(clock.now()).toBe(100_000);
  }, 120_000);

  it.each([[-1], [NaN], [Infinity], ['5s'], [undefined], [null], [5n]])(
    'refuses to advance by %p, and stays where it is',
    async (ms) => {
      await expect(clock.advance(ms)).rejects.toMatchObject({
        code: 'BUFFER_INVALID_OPTIONS',
        option: 'ms',
      });
      expect(clock.now()).toBe(0);
    },
  );

  it.each([
    ['promise', () => clock.until(async () => {})],
    ['promise', () => clock.until(undefined)],
    ['delayMs', () => clock.setTimer(() => {}, NaN)],
    ['callback', () => clock.setTimer(100, 100)],
    ['callback', () => clock.defer()],
  ])('refuses a bad %s by name', async (option, call) => {
    await expect(async () => call()).rejects.toMatchObject({ name: 'BufferOptionsError', option });
  });

  it('keeps the context of whoever moves it from the processor', async () => {
    const request = new AsyncLocalStorage();
    const seen = [];
    const buffer = new QueueBuffer({ clock, processor: () => seen.push(request.getStore()) });

    await request.run('request', () => (buffer.push(1), clock.advance(5000)));

    expect(seen).toEqual([undefined]);
  });

  it('drives a flow class', async () => {
    const calls = [];
    const debounce = new DebounceController({
      clock,
      delayMs: 200,
      function: () => calls.push(clock.now()),
    });
    debounce.schedule();
    await clock.advance(150);
    debounce.schedule();
    await clock.advance(1000);

    expect(calls).toEqual([350]);
  });
});

describe.each(['real', 'fake'])("as forRoot's default, under %s timers", (timers) => {
  const processor = jest.fn();
  let app, views;

  beforeEach(async () => {
    if (timers === 'fake') jest.useFakeTimers();
    const Views = { name: 'views', partitions: 1, processor };
    const root = { defaults: { clock, logger }, buffers: [Views] };
    const module = await Test.createTestingModule({
      imports: [PartitionedBufferModule.forRoot(root)],
    }).compile();
    app = await module.createNestApplication({ logger: false }).init();
    views = app.get(getBufferToken(Views));
  });

  afterEach(() => {
    jest.useRealTimers();
    processor.mockReset();
  });

  it('runs the interval when the clock reaches it', async () => {
    views.push('a');
    await clock.advance(4999);
    expect(processor).not.toHaveBeenCalled();

    await clock.advance(1);
    expect(processor.mock.calls).toMatchObject([[['a'], { trigger: 'interval' }]]);
    await app.close();
  });

  it('lets awaited writes, flushes and the close go on by themselves', async () => {
    await views.pushAsync('a', { until: 'processed' });
    views.push('b');
    await flushBuffers(app);
    views.push('c');
    await app.close();

    expect(processor.mock.calls.map(([batch]) => batch)).toEqual([['a'], ['b'], ['c']]);
    expect(clock.now()).toBe(0);
  });

  it('closes through the retries of a failing sink', async () => {
    processor.mockRejectedValueOnce(new Error('down')).mockRejectedValueOnce(new Error('down'));
    views.push('a');

    await clock.until(app.close());

    expect(views.stats()).toMatchObject({ state: 'stopped', processed: 1, retries: 2 });
  });
});
