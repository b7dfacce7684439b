import {
  assertOk,
  isDataError,
  NonRetryableError,
  ProcessingTimeoutError,
} from '../../lib/core/index.js';
import {
  evidenceOf,
  isMissingReference,
  isUsersVerdict,
  sinkFor,
} from '../../lib/core/model/errors/evidence.js';
import { DATA, errorOf, ODD, OTHERS, REFERENCES } from './samples.js';
import { thrownBy } from './support.js';

const judge = (error) => [isDataError(error), isMissingReference(error)];

describe('isDataError', () => {
  it.each(Object.keys(DATA))('blames the data for %s', (name) => {
    expect(judge(DATA[name])).toEqual([true, false]);
  });

  it.each(Object.keys(REFERENCES))('knows a missing foreign key from %s', (name) => {
    expect(judge(REFERENCES[name])).toEqual([true, true]);
    expect(judge(new Error('wrapped', { cause: REFERENCES[name] }))).toEqual([true, true]);
  });

  it.each(Object.keys(OTHERS))('does not blame the data for %s', (name) => {
    expect(judge(OTHERS[name])).toEqual([false, false]);
  });

  it.each(Object.keys(ODD))('is false, and does not throw, for %s', (name) => {
    expect(judge(ODD[name])).toEqual([false, false]);
  });
});

describe('evidenceOf', () => {
  it.each(Object.keys({ ...DATA, ...REFERENCES }))('never waits for ever on %s', (name) => {
    expect(['data', 'size']).toContain(evidenceOf(DATA[name] ?? REFERENCES[name]));
  });

  it.each([
    ['outage', 'PostgreSQL: a deadlock'],
    ['outage', 'PostgreSQL: out of transaction ids'],
    ['outage', 'PgBouncer: a timeout'],
    ['outage', 'SQLite: busy'],
    ['outage', 'Prisma: the pool'],
    ['outage', 'Prisma 6: a shutdown of MySQL, below source that reads like a code'],
    ['outage', 'Drizzle: an outage, with a row that reads like a fault'],
    ['unknown', 'PostgreSQL: no table'],
    ['unknown', 'a gRPC code'],
    ['unknown', 'a code that every object has'],
  ])('is %p for %s', (expected, name) => {
    expect(evidenceOf(OTHERS[name])).toBe(expected);
  });

  const failed = (fields) => new TypeError('fetch failed', { cause: errorOf('Error', fields) });
  const stale = errorOf('PrismaClientValidationError', {}, 'Unknown argument `tag`. Available');

  it.each([
    ['noAnswer', "the buffer's timeout", new ProcessingTimeoutError('views', 5)],
    ['outage', 'a name that is not found', failed({ code: 'ENOTFOUND' })],
    ['outage', 'a timeout in connecting', failed({ code: 'ETIMEDOUT', syscall: 'connect' })],
    ['noAnswer', 'a timeout in reading', failed({ code: 'ETIMEDOUT', syscall: 'read' })],
    ['unknown', 'a stale Prisma client', stale],
    [
      'unknown',
      'an item that reads like an outage',
      new SyntaxError('Bad "READONLY ECONNREFUSED"'),
    ],
  ])('is %p for %s', (expected, _, error) => {
    expect(evidenceOf(error)).toBe(expected);
  });

  it("tells the user's NonRetryableError from assertOk's", async () => {
    const ours = await thrownBy(() => assertOk(new Response('', { status: 400 })));
    const errors = [ours, new NonRetryableError(), new NonRetryableError('No.', { cause: ours })];
    expect(errors.map(isUsersVerdict)).toEqual([false, true, true]);
    expect(errors.map(evidenceOf)).toEqual(['data', 'data', 'data']);
  });

  it.each(Object.keys(ODD))('knows nothing, and does not throw, for %s', (name) => {
    const answers = [evidenceOf, isUsersVerdict, sinkFor].map((ask) => ask(ODD[name]));
    expect(answers).toEqual(['unknown', false, undefined]);
  });
});
