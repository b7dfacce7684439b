import { BufferOptionsError, ProcessingTimeoutError, QueueBuffer } from '../../lib/core/index.js';
import {
  describeError,
  describeMessages,
  describeOrigin,
  nameError,
} from '../../lib/core/runtime/describe-error.js';
import { DATA, errorOf, ODD, OTHERS, postgres, prismaAdapter } from './samples.js';

const withStack = (heading, frames, fields = {}) =>
  errorOf('Error', { stack: [heading, ...frames].join('\n    at '), ...fields });
const DRIVER = [
  'vn.request (/app/generated/runtime/client.js:1:2)',
  'parse (/app/node_modules/pg/parser.js:1:2)',
  'TCP.read (node:net:3:4)',
];

describe('describeError', () => {
  it('names each class and code, and what the code means', () => {
    const error = errorOf('DrizzleQueryError', { cause: postgres('22001') });
    expect(describeError(error)).toBe(
      'DrizzleQueryError, caused by DatabaseError 22001: a value is too long',
    );
    expect(nameError(error)).toBe('DrizzleQueryError');
  });

  it("finds the database's code inside Prisma's error", () => {
    expect(describeError(prismaAdapter('P2010', { originalCode: '42P01' }))).toBe(
      'PrismaClientKnownRequestError P2010, caused by DriverAdapterError, caused by code 42P01: ' +
        'the table does not exist',
    );
  });

  it('shows why a fetch failed', () => {
    const cause = errorOf('Error', { code: 'ECONNREFUSED' });
    expect(describeError(new TypeError('fetch failed', { cause }))).toBe(
      'TypeError, caused by Error ECONNREFUSED',
    );
  });

  it('holds no message', () => {
    const lines = Object.values({ ...DATA, ...OTHERS }).map(describeError);
    expect(lines.join()).not.toMatch(/secret|wrapped/);
  });
});

describe('describeOrigin', () => {
  it('skips Node and other packages', () => {
    const error = withStack('Error: secret', [...DRIVER, 'async save (/app/src/views.js:7:9)']);
    expect(describeOrigin(error)).toBe(' Thrown at async save (/app/src/views.js:7:9).');
  });

  it('skips this package, wherever it is installed', () => {
    expect.assertions(2);
    try {
      new QueueBuffer({ partitions: -1 });
    } catch (error) {
      expect(error).toBeInstanceOf(BufferOptionsError);
      expect(describeOrigin(error)).toMatch(/^ Thrown at .*describe-error\.spec\.ts:\d+/);
    }
  });

  it('looks at each error of the chain', () => {
    const cause = withStack('Error: secret', ['file:///app/db.js:1:1']);
    expect(describeOrigin(withStack('Error: secret', DRIVER, { cause }))).toBe(
      ' Thrown at file:///app/db.js:1:1.',
    );
  });

  it('reads a stack that was taken before there was a message', () => {
    expect(describeOrigin(withStack('Error', ['save (/app/db.js:1:1)']))).toMatch('db.js');
  });

  it.each([
    ["only a driver's frames", withStack('Error: secret', DRIVER)],
    ['a message that was replaced', withStack('Error: old', ['item (a.js:1:1)'])],
    ['a message that was emptied', withStack('Error: old', ['item (a.js:1:1)'], { message: '' })],
    ["the buffer's own timeout", new ProcessingTimeoutError('views', 5)],
  ])('says nothing for %s', (_, error) => {
    expect(describeOrigin(error)).toBe('');
  });
});

describe('describeMessages', () => {
  it('gives each message once, on one line', () => {
    const cause = new Error('too\r\n\u001b[2Jlong', { cause: new Error('too\r\n\u001b[2Jlong') });
    expect(describeMessages(new Error('Failed', { cause }))).toBe(
      '"Failed", caused by "too [2Jlong"',
    );
  });

  it('keeps both ends of a long message, and the cause after it', () => {
    const error = new Error(`start ${'x'.repeat(1e6)} end`, { cause: new Error('why') });
    expect(describeMessages(error)).toMatch(/^"start x{144}…x{146} end", caused by "why"$/);
  });

  it('gives a thrown text, and nothing for an error without a message', () => {
    expect([describeMessages('down'), describeMessages(new Error())]).toEqual(['"down"', '']);
  });
});

it.each(Object.keys(ODD))('describes %s in a short line', (name) => {
  for (const describe of [describeError, describeMessages, describeOrigin]) {
    expect(describe(ODD[name])).toMatch(/^.{0,300}$/);
  }
});
