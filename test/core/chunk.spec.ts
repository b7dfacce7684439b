import { once } from 'node:events';
import { PassThrough, Readable, Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setImmediate as turn } from 'node:timers/promises';
import { from as observe, lastValueFrom, toArray } from 'rxjs';
import { DispenserBuffer, RingBuffer } from '../../lib/core/index.js';
import { chunk } from '../../lib/core/kinds/chunk.js';
import { thrownBy } from '../flow/helpers.js';

async function collect(chunks) {
  const outcome = { chunks: [], error: undefined };
  try {
    for await (const items of chunks) outcome.chunks.push(items);
  } catch (error) {
    outcome.error = error;
  }
  return outcome;
}

async function* toAsync(items) {
  yield* items;
}

describe.each([
  ['an iterable', (items) => items],
  ['an async iterable', toAsync],
])('chunk of %s', (_, from) => {
  let pulled, closed;
  beforeEach(() => ([pulled, closed] = [0, false]));

  function* watched(items) {
    try {
      for (const item of items) {
        pulled++;
        if (item instanceof Error) throw item;
        yield item;
      }
    } finally {
      closed = true;
    }
  }
  const split = (items, options) => chunk(from(watched(items)), options);

  it.each([
    [[1, 2, 3, 4, 5], { size: 2 }, [[1, 2], [3, 4], [5]]],
    [[1, 2], { size: ' 2 ' }, [[1, 2]]],
    [[], { size: 2 }, []],
    [[[1], undefined], { size: Infinity }, [[[1], undefined]]],
    [['é', 'ab', 'c', 'defg', 'h'], { bytes: 4 }, [['é', 'ab'], ['c'], ['defg'], ['h']]],
    [['a', 'b', 'cde', 'fg'], { size: 2, bytes: 4 }, [['a', 'b'], ['cde'], ['fg']]],
    [[6, 3, 2], { bytes: 10, sizeOf: (n) => n }, [[6, 3], [2]]],
    [Array(50).fill('a'), { bytes: 99 }, [Array(50).fill('a')]],
  ])('splits %j by %j', async (items, options, chunks) => {
    expect(await collect(split(items, options))).toEqual({ chunks });
  });

  it('measures each item once, and only when bytes is set', async () => {
    const sizeOf = jest.fn(() => 2);
    await collect(split('abc', { size: 2, sizeOf }));
    expect(sizeOf).not.toHaveBeenCalled();
    await collect(split('abc', { bytes: 3, sizeOf }));
    expect(sizeOf.mock.calls).toEqual([['a'], ['b'], ['c']]);
  });

  it.each([{ size: 2 }, { bytes: 2 }])('pulls no item beyond a full chunk of %j', async (limit) => {
    const chunks = split('abcdef', limit);
    expect(pulled).toBe(0);
    await chunks.next();
    expect(pulled).toBe(2);
  });

  it.each([{ size: 1 }, { bytes: 3 }])(
    'closes its source on an early exit, with %j',
    async (limit) => {
      const chunks = split(['ab', 'cd', 'ef'], limit);
      await chunks.next();
      expect(await chunks.return()).toEqual({ done: true });
      expect(closed).toBe(true);
    },
  );

  it('yields what came before an item that is too large, then throws', async () => {
    const { chunks, error } = await collect(split(['a', 'secret', 'b'], { bytes: 4 }));
    expect(chunks).toEqual([['a']]);
    expect(error).toMatchObject({ name: 'BufferInputError', code: 'BUFFER_ITEM_TOO_LARGE' });
    expect(error.message).toContain('an item of 6 bytes is larger than bytes (4)');
    expect([pulled, closed]).toEqual([2, true]);
  });

  it('yields what came before an item that sizeOf fails on, then throws', async () => {
    const outcome = await collect(split([1, NaN], { bytes: 9, sizeOf: (n) => n }));
    expect(outcome).toMatchObject({ chunks: [[1]], error: { code: 'BUFFER_CALLBACK_FAILED' } });
  });

  it("yields what was pulled before the source's error, then throws it", async () => {
    const error = new Error('source');
    expect(await collect(split([1, 2, 3, error], { size: 2 }))).toEqual({
      chunks: [[1, 2], [3]],
      error,
    });
  });

  it.each([
    [undefined, 'size'],
    [{ sizeOf: () => 1 }, 'size'],
    [{ size: 0 }, 'size'],
    [{ size: 1.5 }, 'size'],
    [{ bytes: '5kb' }, 'bytes'],
    [{ bytes: 1, sizeOf: 1 }, 'sizeOf'],
    [{ count: 1 }, 'count'],
  ])('refuses the options %j at the call', (options, option) => {
    const error = thrownBy(() => split([1], options));
    expect(error).toMatchObject({ code: 'BUFFER_INVALID_OPTIONS', option });
  });
});

describe('chunk', () => {
  it('is synchronous for a synchronous source', () => {
    expect([...chunk(new Set([1, 2, 3]), { size: 2 })]).toEqual([[1, 2], [3]]);
  });

  it('reads a stream, and destroys it on an early exit', async () => {
    const stream = Readable.from([1, 2, 3, 4, 5]);
    const chunks = chunk(stream, { size: 2 });
    expect((await chunks.next()).value).toEqual([1, 2]);
    await chunks.return();
    expect(stream.destroyed).toBe(true);
  });

  it.each([null, undefined, 5, {}])('refuses %p as a source at the call', (source) => {
    expect(thrownBy(() => chunk(source, { size: 1 })).code).toBe('BUFFER_INVALID_ARGUMENT');
  });
});

describe('a chunk that waits for its source', () => {
  const done = { done: true, value: undefined };

  it.each([
    ['return()', (chunks) => (void chunks.next(), () => chunks.return())],
    [
      'an unsubscribe',
      (chunks) =>
        (
          (it) => () =>
            it.unsubscribe()
        )(observe(chunks).subscribe()),
    ],
    ...[undefined, new Error('gone')].map((error) => [
      `destroy(${error}) of its Readable`,
      (chunks) => {
        const stream = Readable.from(chunks)
          .on('error', () => undefined)
          .resume();
        return () => new Promise((resolve) => stream.destroy(error).on('close', resolve));
      },
    ]),
  ])('is ended by %s, and leaves the next events to others', async (_, start) => {
    const dispenser = new DispenserBuffer({ onDeadLetter() {} });
    const end = start(chunk(dispenser.stream(), { size: 2 }));
    await turn();
    expect(dispenser.stats().subscribed).toBe(1);
    await end();
    dispenser.append([1, 2]);
    expect(await dispenser.stop()).toMatchObject({ processed: 0, undelivered: [1, 2] });
  });

  it('gives the items so far to the next() that waited, and destroys a stream', async () => {
    const stream = new PassThrough({ objectMode: true });
    const chunks = chunk(stream, { size: 5 });
    const next = chunks.next();
    stream.write('a');
    await turn();
    expect(await chunks.return()).toEqual(done);
    expect([(await next).value, stream.destroyed]).toEqual([['a'], true]);
    expect(await chunks.next()).toEqual(done);
  });

  it('ends at once over a generator, which closes when it wakes', async () => {
    let wake;
    const closed = jest.fn();
    async function* slow() {
      try {
        yield await new Promise((resolve) => (wake = resolve));
      } finally {
        closed();
      }
    }
    const chunks = chunk(slow(), { size: 5 });
    expect(await Promise.all([chunks.next(), chunks.return()])).toEqual([done, done]);
    wake();
    await turn();
    expect(closed).toHaveBeenCalledTimes(1);
  });

  it.each([0, 1, 2, 3, 4, 5, 6, 7, 8])('closes its source at microtask %i', async (ticks) => {
    const ring = new RingBuffer();
    for (const event of 'ab') ring.write(event);
    const chunks = chunk(ring.reader(), { size: 5 });
    if (ticks > 0) void chunks.next();
    for (let i = 1; i < ticks; i++) await null;
    await chunks.return();
    expect(ring.stats().readers).toBe(0);
  });

  it("is ended in a pipeline by its source's signal", async () => {
    const ring = new RingBuffer();
    const sink = new Writable({ objectMode: true, write: (_, __, next) => next() });
    const closed = new AbortController();
    sink.once('close', () => closed.abort());
    const piping = pipeline(chunk(ring.reader(0, { signal: closed.signal }), { size: 9 }), sink);
    const failing = expect(piping).rejects.toMatchObject({
      code: expect.stringMatching(/^ERR_STREAM/),
    });
    await turn();
    await once(sink.destroy(), 'close');
    await failing;
    expect(ring.stats().readers).toBe(0);
  });

  it("gives RxJS every chunk, and the source's error", async () => {
    const all = (items) =>
      lastValueFrom(observe(chunk(toAsync(items), { bytes: 2 })).pipe(toArray()));
    expect(await all('abc')).toEqual([['a', 'b'], ['c']]);
    await expect(all(['abc'])).rejects.toMatchObject({ code: 'BUFFER_ITEM_TOO_LARGE' });
  });
});
