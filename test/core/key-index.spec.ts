import fc from 'fast-check';
import { hashOf, KeyIndex } from '../../lib/core/lanes/key-index.js';
import { map, range } from './harness.js';

const memberOf = (id, hash = hashOf(id)) => ({ id, hash, next: undefined });

const anyId = fc.oneof(
  fc.integer({ min: -3, max: 40 }),
  fc.constantFrom(
    -0,
    0.5,
    2 ** 31,
    Symbol(),
    Symbol(),
    Infinity,
    1n,
    true,
    null,
    undefined,
    '',
    '1',
  ),
  fc.nat(40).map((n) => `key-${n}`),
  fc.nat(40).map((n) => `${'long '.repeat(5)}${n}`),
);

describe('the key index', () => {
  it.each([
    ['their own hashes', hashOf],
    ['one hash for all', () => 0],
  ])('answers like a Map for ids with %s', (_, hash) => {
    const toggles = fc.array(anyId, { maxLength: 400, size: 'max' });
    fc.assert(
      fc.property(toggles, (ids) => {
        const index = new KeyIndex();
        const model = new Map();
        for (const id of ids) {
          const member = model.get(id);
          expect(index.get(id, hash(id))).toBe(member);
          if (model.delete(id)) index.delete(member);
          else index.add(model.set(id, memberOf(id, hash(id))).get(id));
        }
      }),
      { seed: 1 },
    );
  });

  it('finds every member as it grows, empties and fills again', () => {
    const index = new KeyIndex();
    const members = range(50_000).map((n) => memberOf(n % 2 ? n : `key-${n}`));
    const found = () => members.filter((member) => index.get(member.id, member.hash) === member);
    for (const count of [50_000, 10_000]) {
      for (const member of members.slice(0, count)) index.add(member);
      expect(found()).toHaveLength(count);
      for (const member of members.slice(0, count)) index.delete(member);
      expect(found()).toHaveLength(0);
    }
  });

  it('lets a Map take 0 and -0 as one key, and NaN as itself', () => {
    const { buffer } = map();
    for (const key of [0, -0, NaN, NaN]) buffer.put(key, 'value');
    expect(buffer.size()).toBe(2);
  });
});
