import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { NonRetryableError } from '../../lib/core/index.js';
import { hang, manual, map, range, watch, withCode } from './harness.js';

const traces = readFileSync(join(__dirname, 'fixtures/map-traces.jsonl'), 'utf8')
  .trim()
  .split('\n')
  .map((line) => JSON.parse(line));

const entry = (key, value, version = 0, updates = 0) => ({ key, value, version, updates });

// A bytes option makes every write take the drafted path instead of the plain one.
describe.each([
  ['plain', {}],
  ['measured', { capacityBytes: 1e9 }],
])('MapBuffer (%s writes)', (_, base) => {
  const make = (options = {}) => map({ ...base, ...options });

  async function inFlight(options = {}) {
    const sink = manual();
    const made = make({ processor: sink.processor, ...options });
    made.buffer.putNewer('k', 'flying', 10);
    await made.clock.advance(5000);
    return { ...made, sink };
  }

  async function parked(options = {}) {
    const made = await inFlight(options);
    made.sink.fail(new NonRetryableError());
    await made.clock.settle();
    return made;
  }

  it.each(traces)("gives the answers of Elixir's partitioned_buffer (trace %#)", async (trace) => {
    const { buffer, clock, batches } = make({ partitions: 4 });
    for (const [method, ...args] of trace.steps) {
      if (method === 'get') expect(buffer.get(args[0], null)).toBe(args[1]);
      else if (method === 'size') expect(buffer.size()).toBe(args[0]);
      else buffer[method](...args);
    }
    await clock.until(buffer.stop());
    const sorted = (rows) => rows.map((row) => JSON.stringify(row)).sort();
    expect(sorted(batches().flat().map(Object.values))).toEqual(sorted(trace.delivered));
  });

  it('replaces on a strictly greater version, and starts again on put', () => {
    const { buffer } = make();
    const answers = [5, 5, 4, 6n, 7].map((version) => buffer.putNewer('k', `v${version}`, version));
    expect(answers).toEqual([true, false, false, true, true]);
    expect(buffer.dump()).toEqual([entry('k', 'v7', 7, 2)]);
    buffer.put('k', 'plain');
    expect(buffer.dump()).toEqual([entry('k', 'plain')]);
    expect(buffer.stats()).toMatchObject({ written: 6, merged: 5, size: 1 });
  });

  it.each([1.5, NaN, 2 ** 53, '1', undefined, new Date(0)])('refuses the version %p', (version) => {
    const { buffer } = make();
    expect(() => buffer.putNewer('k', 1, version)).toThrow(withCode('BUFFER_INVALID_ARGUMENT'));
    expect(buffer.stats()).toMatchObject({ written: 0, rejected: 1 });
  });

  it('compares keys by content', () => {
    const keys = () => [
      ...[
        1,
        '1',
        1n,
        true,
        'true',
        null,
        undefined,
        NaN,
        '',
        new Date(1),
        [],
        {},
        [1],
        ['1'],
        [[1]],
      ],
      ...[
        ['a,b'],
        ['a', 'b'],
        '["a"]',
        '\0["a"]',
        ['a'],
        { a: 1 },
        { a: '1' },
        [null],
        [undefined],
      ],
    ];
    const { buffer } = make({ partitions: 4 });
    keys().forEach((key, n) => buffer.put(key, n));
    expect(keys().map((key) => buffer.get(key))).toEqual([...keys().keys()]);
    buffer.put({ x: 1, y: [-0] }, 'one');
    expect(buffer.get({ y: [0], x: 1 })).toBe('one');
  });

  it('refuses any other key', () => {
    const cyclic = [];
    cyclic.push(cyclic);
    const { buffer } = make();
    for (const key of [new Map(), () => {}, new (class Id {})(), [Symbol()], { a: /x/ }, cyclic]) {
      expect(() => buffer.put(key, 1)).toThrow(withCode('BUFFER_INVALID_KEY'));
      expect(() => buffer.get(key)).toThrow(withCode('BUFFER_INVALID_KEY'));
    }
    expect(buffer.stats()).toMatchObject({ written: 0, rejected: 6 });
  });

  it('tells a stored undefined from a missing key', () => {
    const { buffer } = make();
    buffer.put('k', undefined);
    expect([buffer.get('k', 'none'), buffer.has('k')]).toEqual([undefined, true]);
    expect([buffer.delete('k'), buffer.delete('k'), buffer.get('k', 'none')]).toEqual([
      true,
      false,
      'none',
    ]);
  });

  it('keeps the order of what is left after many deletes', async () => {
    const { buffer, clock, batches } = make();
    for (const n of range(3000)) buffer.put(n, n);
    for (const n of range(3000)) if (n % 7 > 0) buffer.delete(n);
    await clock.until(buffer.flush());
    expect(
      batches()
        .flat()
        .map(({ key }) => key),
    ).toEqual(range(429).map((n) => n * 7));
  });

  it('takes a Map, pairs or a plain object in bulk, and nothing from a bad bulk', () => {
    const { buffer } = make();
    expect(
      [new Map([[1, 'a']]), [[2, 'b']], { c: 'c', d: 'd' }].map((all) => buffer.putAll(all)),
    ).toEqual([1, 1, 2]);
    expect(() => buffer.putAll([[1, 'changed'], 'ab'])).toThrow(
      withCode('BUFFER_INVALID_ARGUMENT'),
    );
    expect(() =>
      buffer.putAllNewer([
        [1, 'changed', 1],
        [5, 'e', NaN],
      ]),
    ).toThrow(/version/);
    expect(buffer.dump().map(({ value }) => value)).toEqual(['a', 'b', 'c', 'd']);
  });

  it('needs no room, and counts toward no size, for a key that waits', async () => {
    const { buffer, clock, calls } = make({ capacity: 10, flushOn: { size: 2 } });
    for (const n of range(100)) buffer.put('hot', n);
    await clock.settle();
    expect(calls).toEqual([]);
    expect(buffer.putAll(range(18).map((n) => [n % 9, n]))).toBe(18);
    expect(buffer.put('hot', 'still')).toBe(true);
    expect(() => buffer.put('new', 1)).toThrow(withCode('BUFFER_FULL'));
  });

  it('compares with an entry in flight, which get and delete do not see', async () => {
    const { buffer } = await inFlight();
    expect([buffer.get('k'), buffer.has('k'), buffer.delete('k')]).toEqual([
      undefined,
      false,
      false,
    ]);
    expect([buffer.putNewer('k', 'x', 10), buffer.putNewer('k', 'x', 11)]).toEqual([false, true]);
    buffer.delete('k');
    expect(buffer.putNewer('k', 'x', 9)).toBe(false);
  });

  it('keeps a key in its partition while it waits or is in flight', async () => {
    const { buffer, clock } = make({ partitions: 64, processor: hang });
    buffer.put('k', 1, { partitionKey: 'first' });
    await clock.advance(5000);
    buffer.put('k', 2, { partitionKey: 'second' });
    buffer.put('k', 3);
    expect(buffer.stats().partitions[buffer.partitionOf('first')]).toMatchObject({
      size: 1,
      inFlight: 1,
    });
  });

  it('retries an entry as it was, and then delivers the newer value', async () => {
    const { buffer, clock, batches } = make({
      processor: ([first], { attempt }) => {
        if (first.value === 'new' || attempt > 1) return;
        first.value = 'spoilt';
        buffer.put('k', 'new');
        throw new Error('down');
      },
    });
    buffer.put('k', 'old');
    await clock.advance(20_000);
    expect(batches().slice(1)).toEqual([[entry('k', 'old')], [entry('k', 'new')]]);
  });

  it('does not redrive a value over a newer one', async () => {
    const { buffer, clock, sink, calls } = await parked();
    buffer.putNewer('k', 'newer', 11);
    await clock.advance(5000);
    sink.succeed();
    expect(await buffer.redrive()).toBe(0);
    await clock.advance(5000);
    expect(calls).toHaveLength(2);
    expect(buffer.stats()).toMatchObject({ parked: 0, merged: 1 });
  });

  it('redrives a value over an older one', async () => {
    const { buffer } = await parked();
    buffer.putNewer('k', 'older', 9);
    expect(await buffer.redrive()).toBe(1);
    expect(buffer.dump()).toEqual([entry('k', 'flying', 10)]);
  });

  it('leaves an outdated letter parked when values are merged', async () => {
    const { buffer } = await parked({ merge: (a, b) => a + b });
    buffer.put('k', 'later');
    expect(await buffer.redrive()).toBe(0);
    expect(await buffer.deadLetters()).toMatchObject([{ item: { value: 'flying' } }]);
  });

  it('lets the dead-letter handler write the same version again', async () => {
    const onDeadLetter = ([{ item }]) => buffer.putNewer(item.key, 'mended', item.version);
    const { buffer, sink, clock } = await inFlight({ onDeadLetter });
    sink.fail(new NonRetryableError());
    await clock.settle();
    expect(buffer.get('k')).toBe('mended');
  });

  it('merges a put into the value that waits, and survives a merge that throws', () => {
    const { buffer } = make({ merge: (previous, next) => [...previous, ...next] });
    buffer.put('k', [1]);
    buffer.putAll([
      ['k', [2]],
      ['k', [3]],
    ]);
    expect(() =>
      buffer.putAll([
        ['k', [4]],
        ['k', null],
      ]),
    ).toThrow(withCode('BUFFER_CALLBACK_FAILED'));
    expect(buffer.get('k')).toEqual([1, 2, 3]);
  });

  it('remembers the versions of the last n delivered keys', async () => {
    const { buffer, clock } = make({ rememberVersions: 2 });
    for (const [key, version] of [
      ['a', 5],
      ['b', 5],
      ['a', 6],
      ['c', 5],
    ]) {
      buffer.putNewer(key, 'x', version);
      await clock.until(buffer.flush());
    }
    expect(['a', 'b', 'c'].map((key) => buffer.putNewer(key, 'late', 1))).toEqual([
      false,
      true,
      false,
    ]);
  });

  it('gives merged and stale awaited writes the outcome of their entry', async () => {
    const { buffer, clock, sink } = await inFlight();
    const until = { until: 'processed' };
    const stale = watch(buffer.putNewerAsync('k', 'x', 9, until));
    const merged = [1, 2].map((n) => watch(buffer.putAsync('other', n, until)));
    await clock.settle();
    expect(stale.state).toBe('pending');
    sink.succeed();
    await clock.settle();
    expect(stale).toEqual({ state: 'resolved', value: false });
    sink.fail(new NonRetryableError());
    await clock.settle();
    expect(merged.map(({ value }) => value.outcome)).toEqual(['deadLettered', 'deadLettered']);
  });

  it('counts the growth of an entry against capacityBytes', () => {
    const { buffer } = make({ capacityBytes: 10, sizeOf: ({ value }) => value });
    buffer.putAll({ a: 4, b: 4 });
    expect(() => buffer.put('a', 7)).toThrow(withCode('BUFFER_FULL'));
    buffer.put('a', 1);
    expect(buffer.stats().bytes).toBe(5);
  });
});
