import { runInNewContext } from 'node:vm';
import { ObjectId } from 'bson';
import { defaultCodec, msgpackCodec } from '../../lib/codec/msgpack-codec.js';
import { decodeItem, encodeItem } from '../../lib/core/model/ports/codec.js';

class Money {
  #cents;
  constructor(cents) {
    this.#cents = cents;
  }
  get cents() {
    return this.#cents;
  }
}
class User {
  password = 'secret';
  toJSON() {
    return {};
  }
}
class Admin extends User {}
class Dto {
  name = 'a';
}

const money = {
  name: 'Money',
  class: Money,
  encode: ({ cents }) => cents,
  decode: (cents) => new Money(cents),
};
const objectId = {
  name: 'ObjectId',
  class: ObjectId,
  encode: (id) => id.toHexString(),
  decode: (hex) => new ObjectId(hex),
};

function warningsOf(codec, value) {
  const warnings = [];
  encodeItem(codec, value, (_, warning) => warnings.push(warning()));
  return warnings;
}

describe('a listed class', () => {
  const codec = msgpackCodec({ types: [money, objectId], strict: true });

  it('comes back as itself wherever it is, with no warning', () => {
    const id = new ObjectId();
    const item = { id, prices: new Map([[id, [new Money(2n ** 70n)]]]) };
    const copy = codec.decode(codec.encode(item));
    expect(copy).toStrictEqual(item);
    expect([...copy.prices.values()][0][0].cents).toBe(2n ** 70n);
    expect(warningsOf(codec, item)).toEqual([]);
  });

  it('cannot be decoded without its type, which the error names', () => {
    expect(() => defaultCodec.decode(codec.encode([new Money(1)]))).toThrow(
      expect.objectContaining({
        code: 'BUFFER_UNDECODABLE',
        message: expect.stringContaining('"Money"'),
      }),
    );
  });

  it.each([
    ['a function', () => () => 1],
    ['an instance of Promise', async () => 1],
    ['nesting deeper', (instance) => instance],
  ])('is refused when its encode gives %s', (found, encode) => {
    const faulty = msgpackCodec({ types: [{ ...money, encode }] });
    expect(() => faulty.encode({ price: new Money(1) })).toThrow(`found ${found}`);
  });

  it('changes nothing in what the default codec writes or wrote', () => {
    const item = { at: new Date(1), list: [undefined, 11, 'Money', 1] };
    expect(codec.encode(item)).toEqual(defaultCodec.encode(item));
    expect(codec.decode(defaultCodec.encode([item, new Dto()]))).toEqual([item, { name: 'a' }]);
  });
});

describe('an unlisted class', () => {
  class Tags extends Set {
    first() {}
  }
  class Path extends Array {
    get last() {
      return this.at(-1);
    }
  }
  const withMethods = [new ObjectId(), new User(), new Admin(), new Tags(), new Path()];
  const builtIn = [
    [new Date(), new Map(), /a/, Buffer.of(1), Uint8Array.of(1), new TypeError('a')],
    [Object.create(null), runInNewContext('({ list: [new Date()] })')],
  ];

  it.each(withMethods.map((value) => [value.constructor.name, value]))(
    '%s is warned of, and refused when strict',
    (name, value) => {
      expect(warningsOf(defaultCodec, { value })).toEqual([
        expect.stringMatching(`instance of ${name}\\..*msgpackCodec\\({ types }\\)`),
      ]);
      expect(() => msgpackCodec({ strict: true }).encode({ value })).toThrow(
        `found an instance of ${name}, which is not in types, at item.value`,
      );
    },
  );

  it('with no methods is not warned of, but is refused when strict', () => {
    expect(warningsOf(defaultCodec, new Dto())).toEqual([]);
    expect(() => msgpackCodec({ strict: true }).encode(new Dto())).toThrow('instance of Dto');
  });

  it('is none of the built-in ones', () => {
    expect(warningsOf(msgpackCodec({ strict: true }), builtIn)).toEqual([]);
  });

  it('is warned of through a codec that wraps ours, and once by the process outside a buffer', () => {
    const inner = msgpackCodec();
    expect(warningsOf({ encode: (value) => inner.encode(value) }, new User())).toHaveLength(1);
    const emitWarning = jest.spyOn(process, 'emitWarning').mockImplementation(() => undefined);
    inner.encode([new User(), new User()]);
    expect(emitWarning.mock.calls).toEqual([[expect.stringContaining('instance of User')]]);
    emitWarning.mockRestore();
  });
});

it.each([
  [{ types: money }, 'types must be an array'],
  [{ types: [null] }, 'types[0].name is required'],
  [{ types: [{ ...money, decode: undefined }] }, 'types[0].decode is required'],
  [{ types: [{ ...money, class: 'Money' }] }, 'types[0].class must be a class'],
  [{ types: [{ ...money, class: Object }] }, 'types[0].class must be a class'],
  [{ types: [money, { ...objectId, name: 'Money' }] }, 'types[1].name is listed twice'],
  [{ types: [money, { ...money, name: 'Cash' }] }, 'types[1].class is listed twice'],
  [{ strict: 'yes' }, 'strict must be true or false'],
])('refuses the options %j', (options, rule) => {
  expect(() => msgpackCodec(options)).toThrow(`msgpackCodec: ${rule}`);
});

describe("what a codec of one's own returns", () => {
  it.each([
    ['string', () => 'text'],
    ['undefined', () => undefined],
    ['object', () => Uint16Array.of(300)],
    ['object', () => new ArrayBuffer(1)],
    ['a promise', () => Promise.reject(new Error('late'))],
  ])('is refused if it is %s', (kind, encode) => {
    expect(() => warningsOf({ encode }, 1)).toThrow(`gave ${kind}`);
  });

  it('is refused if decode is asynchronous', () => {
    expect(() => decodeItem({ decode: async () => 1 }, Buffer.of(1))).toThrow('gave a promise');
  });

  it('is safe from a codec that reuses its bytes', () => {
    const bytes = Buffer.alloc(1);
    const codec = { encode: (n) => bytes.fill(n) };
    expect([1, 2].map((n) => encodeItem(codec, n, jest.fn()))).toEqual([
      Buffer.of(1),
      Buffer.of(2),
    ]);
  });
});
