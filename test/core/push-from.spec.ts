import { PassThrough, Readable } from 'node:stream';
import { NonRetryableError, PartialBatchError } from '../../lib/core/index.js';
import { counter, fail, hang, manual, map, queue, range, watch, withCode } from './harness.js';

const dataError = () => Object.assign(new Error('bad'), { code: '23514', severity: 'ERROR' });

/** Records what `onDone` gets. */
function reports() {
  const seen = { done: [], errors: new Map() };
  const onDone = (done, errors) => {
    seen.done.push(...done);
    for (const [message, error] of errors) seen.errors.set(message, error);
  };
  return { seen, onDone };
}

/** Yields its messages, and then stays silent. */
function silentAfter(messages) {
  const stream = new PassThrough({ objectMode: true });
  for (const message of messages) stream.write(message);
  return stream;
}

/** A broker that has at most `prefetch` messages out. */
function broker(count, prefetch) {
  const acked = [];
  let wake = () => {};
  async function* messages() {
    for (let n = 0; n < count; n++) {
      while (n - acked.length >= prefetch) await new Promise<void>((end) => (wake = end));
      yield n;
    }
  }
  return { acked, messages: messages(), onDone: (done) => (acked.push(...done), wake()) };
}

describe.each([{ auto: false }, { auto: true }])('pushFrom, with %j', (mode) => {
  it.each([
    ['an array', () => range(25)],
    ['a generator', () => broker(25, 25).messages],
    ['a stream', () => Readable.from(range(25))],
  ])('stores %s without waiting for a timer', async (_, source) => {
    const { buffer, clock, batches } = queue(mode);
    const result = await clock.until(buffer.pushFrom(source(), { map: (n) => n * 2 }));
    expect(result).toEqual({ stored: 25, failed: 0 });
    expect(batches().flat()).toEqual(range(25).map((n) => n * 2));
  });

  it("awaits what `map` returns, though it is a library's own kind of promise", async () => {
    const { buffer, clock, batches } = queue(mode);
    const double = (n) => ({ then: (resolve) => resolve(n * 2) });
    await clock.until(buffer.pushFrom([1, 2], { map: double }));
    expect(batches().flat()).toEqual([2, 4]);
  });

  it('outlives a stream that fails as it is closed unread', async () => {
    const { buffer, clock } = queue(mode);
    const stream = new Readable({ destroy: (_, done) => done(new Error('never opened')) });
    const options = { signal: AbortSignal.abort(), onDone() {} };
    const result = await clock.until(buffer.pushFrom(stream, options));
    expect([result.stopped, stream.errored?.message]).toEqual([true, 'never opened']);
    expect(stream.listenerCount('error')).toBeGreaterThan(0);
  });

  it.each([{}, { maxWaiters: 0 }, { overflow: 'dropOldest' }])(
    'reads no further than there is room, and outwaits every timeout: %j',
    async (more) => {
      let unlock;
      const lock = new Promise((resolve) => (unlock = resolve));
      const options = { capacity: 20, deadlineMs: 100, processor: () => lock, ...more };
      const { buffer, clock, batches } = queue({ ...mode, ...options });
      let read = 0;
      const pushed = buffer.pushFrom(range(200), { map: (n) => (read++, n) });
      await clock.advance(7000);
      expect(read).toBe(21);
      unlock();
      expect(await clock.until(pushed)).toEqual({ stored: 200, failed: 0 });
      expect(batches().flat()).toEqual(range(200));
    },
  );

  it('makes batches as large as the prefetch, at once', async () => {
    const { buffer, clock, calls } = queue({ ...mode, processingBatchSize: 100 });
    const { acked, messages, onDone } = broker(500, 50);
    const start = clock.now();
    await clock.until(buffer.pushFrom(messages, { onDone }));
    expect(acked).toEqual(range(500));
    expect(calls.map(({ batch }) => batch.length)).toEqual(Array(10).fill(50));
    expect(clock.now()).toBe(start);
  });

  it('reports nothing past a message that is not stored', async () => {
    let unlock;
    const lock = new Promise((resolve) => (unlock = resolve));
    const processor = (batch) => (batch.includes(3) ? lock : undefined);
    const { buffer, clock } = queue({ ...mode, groupBy: (n) => n, partitions: 4, processor });
    const { seen, onDone } = reports();
    const pushed = buffer.pushFrom(range(10), { onDone });
    await clock.advance(100);
    expect([buffer.stats().processed, seen.done]).toEqual([9, [0, 1, 2]]);
    unlock();
    await clock.until(pushed);
    expect(seen.done).toEqual(range(10));
  });

  it('gives each failed message its error, and goes on', async () => {
    const processor = (batch) => {
      if (batch.includes(6)) throw new NonRetryableError('six');
    };
    const options = {
      processor,
      validate: (n) => n !== 4,
      retry: mode.auto ? {} : { isolate: true },
    };
    const { buffer, clock } = queue({ ...mode, ...options });
    const { seen, onDone } = reports();
    const lines = ['0', '1', '{', '3', '4', '5', '6', '7'];
    const result = await clock.until(buffer.pushFrom(lines, { map: JSON.parse, onDone }));
    expect(result).toEqual({ stored: 5, failed: 3 });
    expect(seen.done).toEqual(lines);
    expect([...seen.errors].map(([line, error]) => [line, error.code ?? error.name])).toEqual([
      ['{', 'SyntaxError'],
      ['4', 'BUFFER_VALIDATION'],
      ['6', 'BUFFER_ITEM_NOT_PROCESSED'],
    ]);
  });

  it('rejects with the counts if no item is stored', async () => {
    const count = mode.auto ? 3 : 500;
    const processor = () => Promise.reject(new NonRetryableError('no'));
    const { buffer, clock } = queue({ ...mode, processor });
    const error = await clock.until(buffer.pushFrom(range(count)).catch((thrown) => thrown));
    expect(error).toMatchObject({ code: 'BUFFER_ITEMS_FAILED', stored: 0, failed: count });
    expect(error.cause.cause.message).toBe('no');
    expect(await buffer.deadLetters()).toHaveLength(count);
  });

  it.each(['abort', 'stop'])('closes a silent source at %s, and reports the rest', async (how) => {
    const sink = manual();
    const { buffer, clock } = queue({ ...mode, processor: sink.processor });
    const { seen, onDone } = reports();
    const source = silentAfter([1, 2, 3]);
    const abort = new AbortController();
    const pushed = buffer.pushFrom(source, { onDone, signal: abort.signal });
    await clock.advance(50);
    const ended = how === 'abort' ? (abort.abort(), pushed) : buffer.stop();
    await clock.advance(1);
    expect([source.destroyed, seen.done]).toEqual([true, []]);
    sink.succeed();
    await clock.until(ended);
    expect(seen.done).toEqual([1, 2, 3]);
    expect(await pushed).toEqual({ stored: 3, failed: 0, stopped: true });
  });

  it.each([
    ['hangs', hang],
    ['is down', fail],
  ])('never reports what a stop leaves when the sink %s', async (_, trouble) => {
    const processor = (batch) => (batch.includes(2) ? trouble() : undefined);
    const options = { processor, processingBatchSize: 2, capacity: 4 };
    const { buffer, clock } = queue({ ...mode, ...options });
    const { seen, onDone } = reports();
    const pushed = buffer.pushFrom(range(3), { onDone });
    const blocked = buffer.pushFrom(Array(9).fill(2)).catch((error) => error);
    await clock.advance(50);
    await clock.until(buffer.stop({ timeoutMs: 50_000 }));
    expect(await pushed).toEqual({ stored: 2, failed: 0, stopped: true });
    expect(await blocked).toEqual(withCode('BUFFER_CLOSED'));
    expect(seen.done).toEqual([0, 1]);
  });
});

describe('pushFrom', () => {
  it('waits under auto for a sink that refuses many items and takes none, until giveUp', async () => {
    const processor = () => Promise.reject(dataError());
    const { buffer, clock } = queue({ auto: true, processor });
    const pushed = watch(buffer.pushFrom(range(50)));
    await clock.advance(60_000);
    expect(pushed.state).toBe('pending');
    await clock.until(buffer.giveUp());
    await clock.advance(1000);
    expect(pushed.value).toMatchObject({ code: 'BUFFER_ITEMS_FAILED', stored: 0, failed: 50 });
  });

  it('is no waiting writer under auto until its source ends', async () => {
    const { buffer, clock } = queue({ auto: true, processor: () => Promise.reject(dataError()) });
    const { seen, onDone } = reports();
    const source = silentAfter([1]);
    const pushed = buffer.pushFrom(source, { onDone });
    await clock.advance(600_000);
    expect(seen.done).toEqual([]);
    source.end();
    expect(await clock.until(pushed)).toEqual({ stored: 0, failed: 1 });
  });

  it.each([
    ['a data error', dataError],
    ['a TypeError', () => new TypeError('bad')],
  ])('gets past %s under auto, though the broker waits for it', async (_, error) => {
    const processor = (batch) => (batch.includes(20) ? Promise.reject(error()) : undefined);
    const { buffer, clock } = queue({ auto: true, processor });
    const { messages, onDone } = broker(100, 20);
    const pushed = watch(buffer.pushFrom(messages, { onDone }));
    await clock.advance(600_000);
    expect(pushed.value).toEqual({ stored: 99, failed: 1 });
  });

  it('tells equal items apart', async () => {
    const processor = () =>
      Promise.reject(new PartialBatchError([{ index: 1, error: new NonRetryableError('no') }]));
    const { buffer, clock } = queue({ processor });
    const { seen, onDone } = reports();
    await clock.until(buffer.pushFrom(['a', 'b', 'c'], { map: () => 0, onDone }));
    expect([...seen.errors.keys()]).toEqual(['b']);
  });

  it('reports what clear() removes as failed', async () => {
    const { buffer, clock } = queue();
    const { seen, onDone } = reports();
    buffer.pause();
    const pushed = buffer.pushFrom([1], { onDone });
    buffer.clear();
    await clock.until(pushed);
    expect(seen.errors.get(1).outcome).toBe('removed');
  });

  it('awaits an async map', async () => {
    const { buffer, clock, batches } = queue();
    const map = (n) => (n === 1 ? fail() : Promise.resolve(n));
    const result = await clock.until(buffer.pushFrom(range(3), { map, onDone() {} }));
    expect([result, batches().flat()]).toEqual([{ stored: 2, failed: 1 }, [0, 2]]);
  });

  it('has one call of onDone at a time, and reads only so far ahead of it', async () => {
    const { buffer, clock } = queue({ capacity: 1000, processingBatchSize: 100 });
    const { pending, processor: onDone, fail: failAck } = manual();
    let isClosed = false;
    function* endless() {
      try {
        for (;;) yield 0;
      } finally {
        isClosed = true;
      }
    }
    const pushed = watch(buffer.pushFrom(endless(), { onDone }));
    await clock.advance(60_000);
    expect([pending.length, buffer.stats().written]).toEqual([1, 1000]);
    failAck(new Error('channel closed'));
    await clock.advance(1);
    expect([pending.length, isClosed, pushed.value.message]).toEqual([0, true, 'channel closed']);
  });

  it("delivers what was read before it rejects with the source's error", async () => {
    const { buffer, clock } = queue();
    const { seen, onDone } = reports();
    async function* broken() {
      yield* [1, 2];
      await fail();
    }
    await expect(clock.until(buffer.pushFrom(broken(), { onDone }))).rejects.toThrow('down');
    expect(seen.done).toEqual([1, 2]);
  });

  it.each([
    ['BUFFER_INVALID_ARGUMENT', 'views.csv', undefined],
    ['BUFFER_INVALID_ARGUMENT', null, undefined],
    ['BUFFER_INVALID_OPTIONS', [1], { until: 'accepted' }],
    ['BUFFER_INVALID_OPTIONS', [1], { ondone() {} }],
    ['BUFFER_UNSUPPORTED', [1], { until: 'durable' }],
    ['BUFFER_ABORTED', [1], { signal: AbortSignal.abort() }],
  ])('rejects with %s, and writes nothing', async (code, source, options) => {
    const { buffer } = queue();
    await expect(buffer.pushFrom(source, options)).rejects.toEqual(withCode(code));
    expect(buffer.stats().written).toBe(0);
  });

  it('rejects on a buffer that has stopped', async () => {
    const { buffer, clock } = queue();
    await clock.until(buffer.stop());
    await expect(buffer.pushFrom([1], { onDone() {} })).rejects.toEqual(withCode('BUFFER_CLOSED'));
  });
});

describe("a Counter's pending", () => {
  it('counts what waits and what is in a call', async () => {
    const sink = manual();
    const { buffer, clock } = counter({ processor: sink.processor });
    buffer.increment(['a'], 5);
    const flushed = buffer.flush();
    await clock.advance(1);
    buffer.increment(['a'], 2);
    expect([buffer.count(['a']), buffer.pending(['a']), buffer.pending('b')]).toEqual([2, 7, 0]);
    sink.succeed();
    await clock.until(flushed);
    expect(buffer.pending(['a'])).toBe(2);
  });

  it.each([
    [true, 10],
    [false, 0],
  ])('counts parked totals only if they are retried: %s', async (autoRedrive, parked) => {
    let isDown = true;
    const processor = () => (isDown ? fail() : undefined);
    const { buffer, clock } = counter({ processor, retry: { attempts: 1, autoRedrive } });
    for (const share of [0.5, 1]) {
      buffer.increment('a', 5);
      await clock.until(buffer.flush());
      expect(buffer.pending('a')).toBe(parked * share);
    }
    isDown = false;
    await clock.advance(3_600_000);
    expect(buffer.pending('a')).toBe(0);
  });
});

describe("a Map's delivered versions", () => {
  it.each([
    [{ auto: true }, undefined],
    [{ auto: true, rememberVersions: 0 }, 'late'],
    [{}, 'late'],
  ])('with %j, leave latest at %s after a late write', async (options, latest) => {
    const { buffer, clock } = map(options);
    buffer.putNewer('car', 'new', 200);
    await clock.until(buffer.flush());
    buffer.putNewer('car', 'late', 50);
    expect(buffer.latest('car')).toBe(latest);
  });
});
