import { defineQueue, getBufferToken, NonRetryableError } from '../../lib/index.js';
import { createTestBuffer, flushBuffers, ManualClock } from '../../lib/testing/index.js';
import { range } from '../core/harness.js';
import { bootHealth } from '../health/support.js';
import { bootWith } from '../nest/support.js';
import { FakeClock } from '../support/fake-clock.js';

const HOUR = 3_600_000;

describe('auto among the defaults', () => {
  /** What has become of an item after an hour in which the sink refused it. */
  async function afterOutage(defaults, own) {
    const clock = new ManualClock();
    const processor = jest.fn(() => Promise.reject(new Error('down')));
    const app = await bootWith([{ processor, clock, ...own }], [], {
      defaults,
      shutdownTimeoutMs: 0,
    });
    const queue = app.get(getBufferToken());
    queue.push(1);
    await clock.advance(HOUR);
    const { tuning, parked } = queue.stats();
    await clock.until(app.close());
    return { isAuto: tuning !== undefined, parked, calls: processor.mock.calls.length };
  }
  const counted = { retry: { attempts: 3 } };

  it.each([
    [{ auto: true }, {}],
    [{ auto: true }, { retry: { maxDelayMs: 60_000 } }],
    [counted, { auto: true }],
  ])('waits out an outage with the defaults %j under %j', async (defaults, own) => {
    expect(await afterOutage(defaults, own)).toMatchObject({ isAuto: true, parked: 0 });
  });

  it.each([
    [{ auto: true }, counted],
    [{ auto: true }, { auto: false, ...counted }],
  ])('counts attempts with the defaults %j under %j', async (defaults, own) => {
    expect(await afterOutage(defaults, own)).toEqual({ isAuto: false, parked: 1, calls: 3 });
  });

  it('is refused beside retry.attempts in one definition', async () => {
    await expect(afterOutage({}, { auto: true, ...counted })).rejects.toThrow(
      /retry.attempts.*cannot be set with auto/,
    );
  });

  it('reaches the kinds that have batches, and passes over the others', async () => {
    const processor = () => {};
    const buffers = [
      ...['queue', 'map', 'counter'].map((type) => ({ name: type, type, processor })),
      ...['dispenser', 'ring'].map((type) => ({ name: type, type })),
    ];
    const app = await bootWith(buffers, [], { defaults: { auto: true } });
    const paces = buffers.map((each) => app.get(getBufferToken(each)).stats().tuning?.paceMs);
    expect(paces).toEqual([10, 1000, 1000, undefined, undefined]);
  });
});

describe('health with auto', () => {
  it('is degraded, and not down, for as long as a lane waits', async () => {
    const clock = new FakeClock();
    let isDown = true;
    const processor = () => (isDown ? Promise.reject(new TypeError('secret')) : undefined);
    const { check, get } = await bootHealth([{ auto: true, clock, processor }]);
    get().push('secret');
    await clock.advance(HOUR);

    const report = await check();
    expect(report.status).toBe('degraded');
    expect(report.message).toMatch(/has waited 3600 s for its sink \(TypeError/);
    expect(JSON.stringify(report)).not.toContain('secret');
    expect((await check(undefined, 'isAccepting')).status).toBe('up');

    isDown = false;
    await clock.advance(60_000);
    expect((await check()).status).toBe('up');
  });

  it('warns before it drops letters, and says when it does', async () => {
    const clock = new FakeClock();
    const processor = () => Promise.reject(new NonRetryableError());
    const { check, get } = await bootHealth([{ auto: true, capacity: 100, clock, processor }]);
    const afterMore = async (count) => {
      get().pushAll(range(count));
      await clock.until(get().flush());
      const { status, message } = await check();
      return `${status}: ${message}`;
    };

    expect(await afterMore(4)).not.toMatch(/drop/);
    expect(await afterMore(2)).toMatch(/^degraded: .*will soon drop its oldest dead letters/);
    expect(await afterMore(9)).toMatch(/^degraded: .*is dropping its oldest dead letters/);
    expect(get().stats()).toMatchObject({ parked: 10, letters: { dropped: 5 } });
  });
});

describe('the testing tools with auto, while no timer runs', () => {
  beforeEach(() => jest.useFakeTimers());
  afterEach(() => jest.useRealTimers());

  it('has createTestBuffer hold what is written, and answer an awaited write', async () => {
    const views = createTestBuffer(defineQueue({ auto: true }));
    views.pushAll(range(3));
    expect([views.written, views.stats().size, jest.getTimerCount()]).toEqual([range(3), 3, 0]);
    await views.pushAsync(3, { until: 'processed' });
    expect(views.stats().processed).toBe(4);
  });

  it.each([
    ['queue', (buffer, n) => buffer.push(n)],
    ['map', (buffer, n) => buffer.put(n, n)],
    ['counter', (buffer, n) => buffer.increment(n)],
  ])('has flushBuffers and close() deliver a %s', async (type, write) => {
    const stored = [];
    const definition = { type, auto: true, processor: (batch) => stored.push(...batch) };
    const app = await bootWith([definition]);
    const buffer = app.get(getBufferToken(definition));
    for (const n of range(500)) write(buffer, n);
    await flushBuffers(app);
    expect(stored).toHaveLength(500);
    write(buffer, 500);
    await app.close();
    expect(stored).toHaveLength(501);
  });

  it.each([
    ['one item', (n) => n === 7, 1],
    ['every item', () => true, 20],
  ])(
    'has flushBuffers reject with the error of a processor that fails on %s',
    async (_, isBad, letters) => {
      const error = new TypeError('a bug');
      const processor = (batch) => (batch.some(isBad) ? Promise.reject(error) : undefined);
      const app = await bootWith([{ auto: true, partitionKey: () => 'one', processor }]);
      const queue = app.get(getBufferToken());
      queue.pushAll(range(20));
      await expect(flushBuffers(app)).rejects.toBe(error);
      expect(queue.stats()).toMatchObject({ processed: 20 - letters, deadLettered: letters });
    },
  );
});
