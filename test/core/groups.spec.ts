import { CounterBuffer, NonRetryableError, RetryAfterError } from '../../lib/core/index.js';
import { Triggers } from '../../lib/core/lanes/triggers.js';
import { FiberPool, SlideWindowCounter, TokenBucketRateLimiter } from '../../lib/flow/index.js';
import { FakeClock } from '../support/fake-clock.js';
import { fail, hang, KINDS, manual, queue, range, watch, withCode } from './harness.js';

/** Ids from 0 to 999 are of group 0, and so on. */
const groupBy = (id) => Math.floor(id / 1000);
const full = (limit) => expect.objectContaining({ code: 'BUFFER_FULL', limit });
const failsIn =
  (dead, how = fail) =>
  (_, { group }) =>
    group === dead ? how() : undefined;

describe.each(KINDS)('the groups of a $type', ({ make, write, idOf }) => {
  const grouped = (options) => {
    const made = make({ groupBy, partitions: 2, ...options });
    const of = (group) => made.calls.filter(({ context }) => context.group === group);
    return { ...made, of, writeAll: (ids) => ids.map((id) => write(made.buffer, id)) };
  };

  it('never share a batch, count their triggers apart, and leave nothing behind', async () => {
    const { buffer, clock, of, calls, writeAll } = grouped({ flushOn: { size: 3 } });
    for (const n of range(3)) writeAll(range(100).map((group) => group * 1000 + n));
    writeAll([100_000]);
    expect(buffer.stats().groups).toMatchObject({ count: 101, top: { length: 20 } });
    await clock.settle();
    expect([calls.length, of(7)[0].batch.map(idOf)]).toEqual([100, [7000, 7001, 7002]]);
    await clock.advance(5000);
    expect(of(100)[0].context).toMatchObject({ trigger: 'interval', waitedMs: 5000 });
    expect([buffer.stats().groups, clock.timers.size]).toEqual([{ count: 0, top: [] }, 0]);
  });

  it('are served in turn, at most `concurrency` at once', async () => {
    const call = manual();
    const options = { processingBatchSize: 1, processor: call.processor };
    const { buffer, clock, calls, writeAll } = grouped(options);
    writeAll([0, 1, 2, 1000, 1001, 1002, 2000]);
    const flushed = buffer.flush();
    for (let left = 7; left > 0; left--) {
      await clock.settle();
      expect(call.pending.length).toBeLessThanOrEqual(2);
      call.succeed();
    }
    await flushed;
    expect(calls.map(({ context }) => context.group)).toEqual([0, 1, 2, 0, 1, 0, 1]);
  });

  it.each([
    ['fails', fail, {}],
    ['opens its breaker', fail, { circuitBreaker: { breakThreshold: 1 } }],
    ['is told to wait', () => Promise.reject(new RetryAfterError(60_000)), {}],
  ])('lose no time while another %s', async (_, how, options) => {
    const { clock, of, writeAll } = grouped({
      concurrency: 1,
      flushOn: { size: 1 },
      processor: failsIn(0, how),
      ...options,
    });
    for (const n of range(20)) {
      writeAll([n, 1000 + n]);
      await clock.advance(1000);
    }
    expect(of(1).map(({ at }) => at)).toEqual(range(20).map((n) => n * 1000));
  });

  it('keep their room while another fails and fills half the buffer', async () => {
    const options = { capacity: 100, processingIntervalMs: 0, processor: failsIn(0) };
    const { buffer, clock, writeAll } = grouped(options);
    writeAll([0]);
    await clock.advance(1);
    writeAll(range(49, 1));
    expect(() => write(buffer, 50)).toThrow(full('groupCapacity'));
    writeAll(range(50, 1000));
    expect(buffer.stats().groups.top[0]).toMatchObject({ group: 0, failing: true });
  });

  it.each([
    ['reject', [0, 1]],
    ['dropNewest', [0, 1]],
    ['dropOldest', [1, 2]],
  ])('stop at groupCapacity, within the group (%s)', (overflow, kept) => {
    const { buffer, writeAll } = grouped({ groupCapacity: 2, overflow });
    const drops = [];
    buffer.on('drop', ({ group }) => drops.push(group));
    writeAll([1000, 0, 1]);
    if (overflow === 'reject') expect(() => write(buffer, 2)).toThrow(full('groupCapacity'));
    else expect([write(buffer, 2), drops]).toEqual([overflow === 'dropOldest', [0]]);
    expect(buffer.dump().map(idOf)).toEqual([1000, ...kept]);
  });

  it.each(['reject', 'dropOldest'])(
    'stop at maxGroups, and then deliver (%s)',
    async (overflow) => {
      const { buffer, clock, writeAll } = grouped({ maxGroups: 2, overflow });
      writeAll([0, 1000, 1]);
      if (overflow === 'reject') expect(() => write(buffer, 2000)).toThrow(full('maxGroups'));
      else expect(write(buffer, 2000)).toBe(false);
      await clock.settle();
      expect([buffer.stats().processed, write(buffer, 2000)]).toEqual([3, true]);
    },
  );

  it('are flushed and cleared one at a time', async () => {
    const { buffer, clock, writeAll } = grouped();
    writeAll([0, 1000, 2000]);
    expect(await clock.until(buffer.flush({ group: 1 }))).toMatchObject({ processed: 1 });
    expect(await buffer.flush({ group: 'unknown' })).toMatchObject({ processed: 0 });
    expect(buffer.clear({ group: 2 }).map(idOf)).toEqual([2000]);
    expect([buffer.dump().map(idOf), buffer.stats().groups.count]).toEqual([[0], 1]);
  });

  it('heal one by one, whichever others stay dead', async () => {
    const dead = new Set(range(10));
    const processor = (_, { group }) => dead.has(group) && fail();
    const { buffer, clock, writeAll } = grouped({ processor });
    writeAll(range(10).map((group) => group * 1000));
    await clock.until(buffer.flush());
    dead.delete(9);
    await clock.advance(30_000);
    expect(buffer.stats()).toMatchObject({ parked: 9, groups: { count: 9 } });
    await buffer.clearDeadLetters();
    expect(buffer.stats().groups.count).toBe(0);
  });

  it('are named by letters and events, and never by the log', async () => {
    const options = { groupBy: () => 'acme', circuitBreaker: { breakThreshold: 1 } };
    const { buffer, clock, logs, of } = grouped({
      ...options,
      retry: { attempts: 1 },
      processor: fail,
    });
    const events = ['write', 'processing:start', 'processing:failed', 'deadLetter', 'breaker'];
    const heard = new Map();
    for (const name of events) buffer.on(name, ({ group }) => heard.set(name, group));
    write(buffer, 1);
    await clock.until(buffer.flush());
    expect(events.map((name) => heard.get(name))).toEqual(Array(5).fill('acme'));
    expect(await buffer.deadLetters()).toMatchObject([{ group: 'acme' }]);
    expect(logs.join()).not.toMatch(/acme/);
    await buffer.redrive();
    await clock.settle();
    expect(of('acme')[1].context.id).toBe(of('acme')[0].context.id);
  });
});

describe('groups', () => {
  it.each([
    ['the places', 2],
    ['a shared pool', new FiberPool({ maxFibers: 2 })],
  ])('whose calls hang leave half of %s to the healthy', async (_, concurrency) => {
    const processor = (_, { group }) => (group < 4 ? hang() : undefined);
    const options = { concurrency, processingTimeoutMs: 1000, flushOn: { size: 1 }, processor };
    const { buffer, clock } = queue({ groupBy, ...options });
    buffer.pushAll([0, 1000, 2000, 3000]);
    await clock.advance(2500);
    buffer.push(4000);
    await clock.settle();
    expect(buffer.stats().processed).toBe(1);
  });

  it("do not stand in the rate limiter's line while their breaker is open", async () => {
    const clock = new FakeClock();
    const { buffer } = queue({
      ...{ groupBy, clock, flushOn: { size: 1 }, circuitBreaker: { breakThreshold: 1 } },
      rateLimit: new TokenBucketRateLimiter({ capacity: 1, refillIntervalMs: 10, clock }),
      processor: failsIn(0),
    });
    buffer.push(0);
    await clock.advance(1000);
    buffer.pushAll([1000, 2000]);
    await clock.advance(10);
    expect(buffer.stats().processed).toBe(2);
  });

  it('let a writer wait for its own group without holding up the others', async () => {
    const call = manual();
    const processor = (_, { group }) => (group === 0 ? call.processor() : undefined);
    const { buffer, clock, batches } = queue({
      groupBy,
      concurrency: 2,
      groupCapacity: 1,
      processor,
    });
    buffer.push(0);
    const waiting = [1, 2].map((id) => watch(buffer.pushAsync(id, { timeoutMs: Infinity })));
    expect(buffer.stats()).toMatchObject({ waiters: 2, full: false });
    buffer.push(1000);
    await buffer.pushAsync(2000);
    await clock.advance(10_000);
    expect(waiting.map(({ state }) => state)).toEqual(['pending', 'pending']);
    for (let i = 0; i < 2; i++) await (call.succeed(), clock.settle());
    expect(batches().flat()).toEqual([0, 1000, 2000, 1, 2]);
  });

  it('let a writer wait until another group has gone', async () => {
    const { buffer, clock, batches } = queue({ groupBy, maxGroups: 1 });
    buffer.push(0);
    await clock.until(buffer.pushAsync(1000, { until: 'processed' }));
    expect([batches(), clock.now()]).toEqual([[[0], [1000]], 0]);
  });

  it('refuse a bulk write whole', () => {
    const { buffer } = queue({ groupBy, maxGroups: 2, groupCapacity: 2 });
    expect(() => buffer.pushAll([0, 1000, 2000])).toThrow(full('maxGroups'));
    expect(() => buffer.pushAll([0, 1, 2])).toThrow(full('groupCapacity'));
    expect(buffer.stats()).toMatchObject({ written: 0, groups: { count: 0 } });
  });

  it('with letters that wait for a person hold their capacity, but not a place', async () => {
    const processor = () => Promise.reject(new NonRetryableError());
    const { buffer, clock } = queue({ groupBy, maxGroups: 1, groupCapacity: 1, processor });
    buffer.push(0);
    await clock.until(buffer.flush());
    expect(() => buffer.push(1)).toThrow(full('groupCapacity'));
    expect(buffer.push(1000)).toBe(true);
  });

  it("drop the whole buffer's oldest item when it is the buffer that is full", async () => {
    const { buffer, clock } = queue({ groupBy, capacity: 4, overflow: 'dropOldest' });
    buffer.pushAll([7000, 8000]);
    await clock.until(buffer.flush());
    buffer.pushAll([0, 1000, 1, 2000, 3000, 1001]);
    expect(buffer.dump().toSorted((a, b) => a - b)).toEqual([1, 1001, 2000, 3000]);
  });

  it.each([[undefined], [null], [NaN], [{ secret: 1 }], [1n]])('refuse %p as a name', (name) => {
    const { buffer } = queue({ groupBy: () => name });
    expect(() => buffer.push(1)).toThrow(/groupBy must return a string or a finite number/);
    expect(buffer.stats()).toMatchObject({ written: 0, rejected: 1 });
  });

  it.each([
    ['partitionKey', { groupBy, partitionKey: 'a' }],
    ['maxGroups', { maxGroups: 5 }],
    ['groupCapacity', { groupCapacity: 5 }],
    ['groupCapacity', { groupBy, groupCapacity: 5, capacity: 4 }],
    ['flushOn.size', { groupBy, groupCapacity: 5, flushOn: { size: 6 } }],
    ['groupBy', { groupBy: async () => 'a' }],
    ['groupBy', { groupBy: 'tenant' }],
    ['circuitBreaker.counter', { groupBy, circuitBreaker: { counter: new SlideWindowCounter() } }],
    ['flushOn.fullBatches', { flushOn: { fullBatches: true } }],
  ])('refuse a contradiction in %s by name (case %#)', (option, options) => {
    const make = () => new CounterBuffer({ ...options, processor() {} });
    expect(make).toThrow(expect.objectContaining({ code: 'BUFFER_INVALID_OPTIONS', option }));
  });

  it('refuse a call that routes otherwise, or names a group where there are none', async () => {
    const invalid = withCode('BUFFER_INVALID_OPTIONS');
    expect(() => queue({ groupBy, partitioner: 'sticky' })).toThrow(invalid);
    expect(() => queue({ groupBy }).buffer.push(1, { partitionKey: 'a' })).toThrow(invalid);
    expect(() => queue().buffer.clear({ group: 'a' })).toThrow(invalid);
    await expect(queue({ groupBy }).buffer.flush({ group: 1, partition: 0 })).rejects.toEqual(
      invalid,
    );
  });
});

it('makes a group near maxGroups with no look at the lanes that are due already', () => {
  const { buffer } = queue({ groupBy: (id) => id });
  for (const id of range(9000)) buffer.push(id);
  const fire = jest.spyOn(Triggers.prototype, 'fire');
  buffer.push(9000);
  expect(fire).toHaveBeenCalledTimes(9000);
  fire.mockClear();
  for (const id of range(20, 9001)) buffer.push(id);
  const looks = fire.mock.calls.length;
  fire.mockRestore();
  expect(looks).toBe(20);
});
