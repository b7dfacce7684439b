import { parse } from 'node:querystring';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { codecCheck } from '../../lib/codec/codec-check.js';
import { defaultCodec } from '../../lib/codec/msgpack-codec.js';

const roundTrip = (value) => defaultCodec.decode(Uint8Array.from(defaultCodec.encode(value)));

describe('the default codec', () => {
  it.each([
    ['undefined', undefined],
    ['a field that is undefined', { a: undefined, b: null }],
    ['an array that begins with undefined', [undefined, 4, 0]],
    ['numbers', [-0, 0, NaN, Infinity, -Infinity, 0.1, 2 ** 53, -(2 ** 31) - 1, 5e-324]],
    ['bigints', [0n, -1n, 2n ** 63n, -(2n ** 63n) - 1n, 2n ** 64n, 7n ** 999n, -(3n ** 99999n)]],
    ['dates', [new Date(0), new Date(-1), new Date(8.64e15), new Date(1700000000123)]],
    ['a Buffer', Buffer.from('abcdef').subarray(2, 4)],
    ['a Uint8Array', Uint8Array.of(1, 2)],
    ['part of a Float64Array', Float64Array.of(1, -0, NaN, 4).subarray(1, 3)],
    ['a BigInt64Array', BigInt64Array.of(-1n)],
    ['an ArrayBuffer', Uint8Array.of(1, 2).buffer],
    ['a DataView', new DataView(Uint8Array.of(1, 2).buffer)],
    ['a Map with any keys', new Map().set([1], [[2]]).set(1, new Set([undefined, -0.5]))],
    ['a RegExp', /a\/b/giu],
    ['Unicode', ['é€😀\0', '\ud800', 'a\udc00'.repeat(99), `\ufeff${'é'.repeat(99)}`]],
    ['Unicode keys', { '\ud800': 1, '😀': 2, '\ufeff': 3, '': 4 }],
    ['keys that shadow methods', { toJSON: 1, hasOwnProperty: 2 }],
    ['many keys', Object.fromEntries(Array.from({ length: 70_000 }, (_, n) => [`k${n}`, n]))],
  ])('returns %s as it was', (_, value) => {
    expect(roundTrip(value)).toStrictEqual(value);
  });

  it('returns an invalid Date', () => {
    expect(roundTrip(new Date(NaN)).getTime()).toBeNaN();
  });

  it('keeps own keys named __proto__ and constructor, and pollutes nothing', () => {
    const json = '{"__proto__":{"admin":true},"constructor":"c","toJSON":"j"}';
    const back = roundTrip(JSON.parse(json));
    expect(JSON.stringify(back)).toBe(json);
    expect(Object.getPrototypeOf(back)).toBe(Object.prototype);
  });

  it('returns any generated value', () => {
    const unit = fc.nat(0xffff).map((code) => String.fromCharCode(code));
    const text = fc.oneof(fc.string({ unit }), fc.string({ unit: 'binary', size: 'medium' }));
    const anything = fc.anything({
      key: text,
      values: [text, fc.double(), fc.integer(), fc.bigInt(), fc.constantFrom(null, undefined)],
      withMap: true,
      withSet: true,
      withTypedArray: true,
    });
    fc.assert(
      fc.property(anything, fc.date({ noInvalidDate: true }), (...value) => {
        expect(roundTrip(value)).toEqual(value);
      }),
      { numRuns: 500, seed: 1 },
    );
  });

  it('takes values from another realm', () => {
    const source =
      '({ at: new Date(5), m: new Map([[1, [{}]]]), s: new Set([1]), b: Int8Array.of(1) })';
    expect(roundTrip(runInNewContext(source))).toStrictEqual({
      at: new Date(5),
      m: new Map([[1, [{}]]]),
      s: new Set([1]),
      b: Int8Array.of(1),
    });
  });

  it('returns the own fields of an instance as a plain object, without calling toJSON', () => {
    class View {
      page = '/#top';
      toJSON() {
        return 'lossy';
      }
    }
    expect(roundTrip([new View(), parse(''), parse('a=1')])).toStrictEqual([
      { page: '/#top' },
      {},
      { a: '1' },
    ]);
  });

  it('returns an error with its name, message, stack, cause and fields', () => {
    const error = Object.assign(new TypeError('bad', { cause: 1n }), { code: 'E1' });
    const back = roundTrip(error);
    expect(back).toBeInstanceOf(Error);
    expect(back).toMatchObject({ name: 'TypeError', message: 'bad', stack: error.stack });
    expect([back.cause, { ...back }]).toEqual([1n, { code: 'E1' }]);
  });

  it('reads a getter once, and leaves the value untouched', () => {
    let reads = 0;
    const value = {
      list: [-0],
      get next() {
        return ++reads;
      },
    };
    expect(roundTrip(value)).toEqual({ list: [-0], next: 1 });
    expect(value.list).toEqual([-0]);
  });

  it('shares nothing between records, or between bytes and values', () => {
    const all = Array.from({ length: 2000 }, (_, n) =>
      defaultCodec.encode({ n, bytes: Buffer.of(n % 256) }),
    );
    const values = all.toReversed().map((bytes) => defaultCodec.decode(bytes));
    for (const bytes of all) bytes.fill(0);
    expect(values.reverse()).toEqual(all.map((_, n) => ({ n, bytes: Buffer.of(n % 256) })));
  });

  describe('refuses', () => {
    class Account {
      id = 1;
      #balance = 5;
      balance() {
        return this.#balance;
      }
    }
    class Savings extends Account {}
    class Opaque {}
    const cycle = { a: { list: [] } };
    cycle.a.list.push(cycle.a);
    const deep = Array.from({ length: 200 }).reduce((inner) => [inner], []);

    it.each([
      [{ user: { tags: [1, () => 1] } }, 'a function at item.user.tags[1]'],
      [Symbol('secret'), 'a symbol at item'],
      [{ a: { [Symbol('secret')]: 1 } }, 'a symbol as a key at item.a'],
      [{ a: 1, 'me@example.com': Symbol() }, 'a symbol at item.<key 1>'],
      [new Map([['secret', () => 1]]), 'a function at item.<value 0>'],
      [new Set([1, Symbol()]), 'a symbol at item.<member 1>'],
      [[new Savings()], 'an instance of Savings with private fields at item[0]'],
      [new Opaque(), 'an instance of Opaque with no visible state at item'],
      [{ p: Promise.resolve() }, 'an instance of Promise at item.p'],
      [new WeakMap(), 'an instance of WeakMap at item'],
      [Object('secret'), 'an instance of String at item'],
      [new Proxy(new Map(), {}), 'an instance of Map at item'],
      [Object.assign(new Map(), { a: 1 }), 'an instance of Map with properties of its own at item'],
      [Object.assign([1], { a: 1 }), 'an array with named properties at item'],
      [new Array(2), 'an array with holes at item'],
      [
        Object.assign(Object.create({ a: 1 }), { b: 1 }),
        'an object with inherited properties at item',
      ],
      [cycle, 'a circular reference at item.a.list[0]'],
      [deep, `nesting deeper than 200 levels at item${'[0]'.repeat(12)}…`],
    ])('case %#, by name and path', (value, found) => {
      expect(() => defaultCodec.encode(value)).toThrow(
        expect.objectContaining({ code: 'BUFFER_UNENCODABLE', message: `found ${found}` }),
      );
    });

    it('a cycle, having read what comes before it only once', () => {
      let reads = 0;
      const line = {
        get sku() {
          return ++reads;
        },
      };
      const order = { lines: Array.from({ length: 50_000 }, () => line), customer: {} };
      order.customer.orders = new Set([order]);
      expect(() => defaultCodec.encode(order)).toThrow(
        'found a circular reference at item.customer.orders.<member 0>',
      );
      expect(reads).toBe(50_000);
    });

    it('a URL', () => {
      expect(() => defaultCodec.encode(new URL('file:///a'))).toThrow('an instance of URL');
    });

    it('bytes that it did not make, without quoting them', () => {
      const good = defaultCodec.encode({ password: 'secret' });
      const unknownTag = Uint8Array.of(0x92, 0xd4, 0, 0, 99);
      for (const bytes of [good.subarray(0, 5), Buffer.concat([good, good]), unknownTag]) {
        expect(() => defaultCodec.decode(bytes)).toThrow(
          /^the bytes were not made by the default codec$/,
        );
      }
      expect(defaultCodec.decode(good)).toEqual({ password: 'secret' });
    });
  });
});

describe('decoding one value after another', () => {
  it('changes none that came before, at any size', () => {
    const values = [4090, 4093, 4094, 3, 2].map((length) => Buffer.alloc(length, length));
    expect(values.map(roundTrip)).toEqual(values);
  });

  it('does not complete one that is cut short with the bytes of the last', () => {
    const good = defaultCodec.encode({ text: 'x'.repeat(40), data: Buffer.of(1, 2), at: 0.5 });
    for (let length = 0; length < good.length; length++) {
      defaultCodec.decode(good);
      expect(() => defaultCodec.decode(good.subarray(0, length))).toThrow('not made by');
    }
  });
});

describe('the codec option', () => {
  it('needs both methods', () => {
    expect(codecCheck(defaultCodec, 'owner', 'codec')).toBe(defaultCodec);
    expect(() => codecCheck({ encode: String }, 'owner', 'codec')).toThrow(
      'owner: codec must be an object with encode and decode methods',
    );
  });
});
