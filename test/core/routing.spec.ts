import { createHash } from 'node:crypto';
import { contentHash } from '../../lib/core/model/content-hash.js';
import { queue, range } from './harness.js';

const sizes = (buffer) => buffer.stats().partitions.map(({ size }) => size);

describe('routing', () => {
  it('follows the key function, as partitionOf foretells', async () => {
    const { buffer, clock, calls } = queue({ partitions: 8, partitionKey: (item) => item.user });
    for (const n of range(100)) buffer.push({ user: `u${n % 10}`, n });
    await clock.until(buffer.flush());
    expect(calls.flatMap(({ batch }) => batch)).toHaveLength(100);
    for (const { batch, context } of calls) {
      for (const { user } of batch) expect(context.partition).toBe(buffer.partitionOf(user));
    }
  });

  it("takes a constant key, and lets a write's own key overrule it", () => {
    const { buffer } = queue({ partitions: 64, partitionKey: 'all' });
    buffer.pushAll(range(5));
    buffer.push(5, { partitionKey: 0 });
    buffer.pushAll([{ id: 0 }, { id: 0 }], { partitionKey: (item) => item.id });
    expect(sizes(buffer)[buffer.partitionOf('all')]).toBe(5);
    expect(sizes(buffer)[buffer.partitionOf(0)]).toBe(3);
  });

  it('deals writes without a key in turn, or at random', () => {
    const dealt = queue({ partitions: 3, partitioner: 'roundRobin' }).buffer;
    dealt.pushAll(Array(7).fill('same'));
    expect(sizes(dealt)).toEqual([3, 2, 2]);

    const draws = [0.9, 0.1, 0.9, 0.6];
    const random = () => draws.shift() ?? 0;
    const drawn = queue({ partitions: 4, partitioner: 'random', random }).buffer;
    drawn.pushAll(Array(4).fill('same'));
    expect(sizes(drawn)).toEqual([1, 0, 1, 2]);
  });
});

describe('the routing hash', () => {
  const uuid = (n) =>
    createHash('md5')
      .update(String(n))
      .digest('hex')
      .replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');

  // Journals store these, and instances of different releases must agree on them.
  it.each([
    ['', 1622447014],
    ['a', 1825865244],
    ['user-1', 321295979],
    ['Ünï 😀', 1169699977],
    ['x'.repeat(300) + 'y', 2052005357],
    [0, 1828969991],
    [1, 1015329574],
    [-1, 1684609147],
    [1.5, 68049168],
    [1_800_000_000_000, 593815793],
    [NaN, 914666599],
    [2n ** 70n, 2135479571],
    [true, 631325096],
    [null, 1639374832],
    [undefined, 658491938],
    [new Date(1_800_000_000_000), 593815793],
    [Buffer.from('ab'), 1396047890],
    [Buffer.alloc(300, 7), 1522547143],
    [['tenant', 1], 954543956],
    [Array(2000).fill(1), 646166631],
    [{ user: 'u', at: 1, tags: ['a', { b: null }] }, 1204350251],
    [new Map([['a', 1]]), 1820061653],
    [new Set([1, 2]), 1446416952],
  ])('is the same in every release for vector %#', (key, hash) => {
    expect(contentHash(key)).toBe(hash);
    expect(queue({ partitions: 10 }).buffer.partitionOf(key)).toBe(hash % 10);
  });

  it('depends on content, not on identity or property order', () => {
    expect(contentHash({ a: 1, b: [new Date(5), { c: 2, d: 3 }] })).toBe(
      contentHash({ b: [new Date(5), { d: 3, c: 2 }], a: 1 }),
    );
    expect(contentHash(new Set([1, 2]))).toBe(contentHash(new Set([2, 1])));
    expect(contentHash(Buffer.from('ab'))).toBe(contentHash(Uint8Array.of(97, 98)));
    expect(contentHash(-0)).toBe(contentHash(0));
    expect(contentHash(Object.assign(Object.create(null), { a: 1 }))).toBe(contentHash({ a: 1 }));
    expect(contentHash([1, 2])).not.toBe(contentHash([2, 1]));
    expect(contentHash({ a: 1, b: 2 })).not.toBe(contentHash({ a: 2, b: 1 }));
  });

  it.each([
    ['sequential ids', (n) => n],
    ['ids in steps of 1,024', (n) => n * 1024],
    ['bigints', (n) => 2n ** 70n + BigInt(n)],
    ['names', (n) => `user-${n}`],
    ['digits', (n) => String(n)],
    ['timestamps', (n) => 1_800_000_000_000 + n * 1000],
    ['dates', (n) => new Date(1_800_000_000_000 + n * 60_000)],
    ['UUIDs', uuid],
    ['long text that differs at its end', (n) => 'x'.repeat(300) + n],
    ['rows', (n) => ({ user: 'u', page: '/', at: n })],
    ['tuples', (n) => [n % 200, Math.floor(n / 200)]],
  ])('spreads %s evenly', (_, keyOf) => {
    const hashes = range(32_000).map((n) => contentHash(keyOf(n)));
    for (const partitions of [2, 3, 8, 10, 32]) {
      const counts = Array(partitions).fill(0);
      for (const hash of hashes) counts[hash % partitions]++;
      const mean = hashes.length / partitions;
      expect(Math.max(...counts.map((count) => Math.abs(count - mean))) / mean).toBeLessThan(0.12);
    }
  });

  it('reads a bounded part of a huge, deep or cyclic item', () => {
    let reads = 0;
    const counted = (target) => new Proxy(target, { get: (t, key) => (reads++, t[key]) });
    const cyclic = counted({});
    Object.assign(cyclic, { a: cyclic, b: cyclic, c: cyclic });
    const deep = range(100_000).reduce((next) => counted({ next }), null);
    const huge = counted(Array(1_000_000).fill(counted(range(1000))));
    for (const item of [cyclic, deep, huge]) {
      reads = 0;
      contentHash(item);
      expect(reads).toBeLessThan(10_000);
    }
  });
});
