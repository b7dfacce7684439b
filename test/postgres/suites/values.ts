import fc from 'fast-check';
import { isDataError } from '../../../lib/core/index.js';
import { call, failure, tableOf } from '../support.js';

const RUNS = Number(process.env.POSTGRES_RUNS ?? 25);

export const TYPES = [
  `CREATE TYPE "Mood" AS ENUM ('a,b', 'NULL', '"', '')`,
  'CREATE TYPE pair AS (n int, s text)',
  `CREATE DOMAIN short AS varchar(3) DEFAULT 'dom'`,
  `CREATE DOMAIN shorter AS short CHECK (VALUE <> 'no')`,
];

const some = fc.constantFrom;
const text = fc.oneof(
  some('', ' ', 'NULL', 'null', '{a,b}', '"', '\\', '\\x00', "'); --", '$1', '\n\t', '\ud800'),
  fc.string({ unit: 'grapheme', maxLength: 6 }).map((each) => each.replaceAll('\0', '')),
  fc.string({ unit: some('"', '\\', ',', '{', '}', ' ', 'a') }),
);
const short = some('', 'a', 'a ', 'é"\\', '😀😀😀', 'abc   ', 12);
const date = fc.oneof(
  fc.date({ min: new Date(1980, 0), max: new Date(2100, 0), noInvalidDate: true }),
  some(new Date('-000043-03-15T12:00Z'), new Date('+012345-01-01T00:00Z')),
  some('2024-02-29 23:59:59.123456+05:30', 'infinity'),
);
const bytes = fc.uint8Array().chain((array) => some(array, Buffer.from(array), array.subarray(1)));
const json = fc.oneof(
  fc.dictionary(fc.string(), fc.jsonValue({ maxDepth: 2 }), { maxKeys: 3 }),
  some('"text"', '[1, 2]', 'null', 1.5, true, { at: new Date(0) }),
);
const arrayOf = (element) => fc.array(fc.option(element), { maxLength: 3 });

const COLUMNS = {
  text: fc.oneof(text, date, fc.double(), some(true, 7n, { a: '"' }, ['a'], Buffer.from('é'))),
  'varchar(3)': short,
  'char(3)': short,
  shorter: short,
  [`text DEFAULT 'it''s' || 1`]: text,
  smallint: fc.integer({ min: -32768, max: 32767 }),
  'int DEFAULT 7': fc.oneof(fc.integer(), some(' 5 ', -0)),
  bigint: fc.oneof(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n), fc.maxSafeInteger()),
  numeric: fc.oneof(fc.double({ noDefaultInfinity: true }), some('0.10', '1e400', 10n ** 30n)),
  'numeric(6, 2)': some(1.005, '9999.994', -0.004, { toPostgres: () => '3.14159' }),
  float8: fc.double(),
  real: fc.float(),
  boolean: some(true, false, 'yes', 0),
  timestamptz: date,
  'timestamp(0)': date,
  date,
  time: some('24:00', '01:02:03.456'),
  interval: some('1 year -2 days', 'P1DT2H', 90),
  bytea: fc.oneof(bytes, some('text', '\\x00ff')),
  uuid: fc.oneof(fc.uuid(), some('A0EEBC999C0B4EF8BB6D6BB9BD380A11', Buffer.alloc(16, 7))),
  json,
  jsonb: json,
  '"Mood"': some('a,b', 'NULL', '"', ''),
  '"Mood"[]': arrayOf(some('a,b', 'NULL', '"', '')),
  'text[]': fc.oneof(arrayOf(text), some('{a,"b c"}', [['a'], ['"']])),
  'varchar(3)[]': arrayOf(short),
  'int[]': arrayOf(fc.integer()),
  'bytea[]': arrayOf(bytes),
  'jsonb[]': arrayOf(json),
  'timestamptz[]': arrayOf(date),
  pair: some('(1,"a,b")', '(,)'),
  'bit(3)': some('101'),
  box: some('(1,1),(0,0)'),
  inet: some('::1', '10.0.0.0/8'),
  int4range: some('[1,5]', 'empty'),
};

/** `reference` is a pool on a real server, with a schema of that name. */
export function describeValues(db, reference) {
  const types = Object.keys(COLUMNS);
  const definition = ['id int PRIMARY KEY', ...types.map((type, n) => `c${n} ${type}`)].join();
  const STORED = `SELECT ${types.map((_, n) => `c${n}::text`)} FROM $table ORDER BY id`;

  async function insertSingly(rows) {
    await reference().query('TRUNCATE reference.t');
    for (const row of rows) {
      const given = Object.entries(row).filter(([, value]) => value !== undefined);
      await reference().query(
        `INSERT INTO reference.t (${given.map(([name]) => name)})
         VALUES (${given.map((_, n) => `$${n + 1}`)})`,
        given.map(([, value]) => value),
      );
    }
    const text = STORED.replace('$table', 'reference.t');
    return (await reference().query({ text, rowMode: 'array' })).rows;
  }

  it('stores each value as pg stores it singly', async () => {
    const table = await tableOf(db, definition);
    await reference().query(
      `DROP TABLE IF EXISTS reference.t; CREATE TABLE reference.t (${definition})`,
    );
    const cells = Object.values(COLUMNS).map((values, n) => [
      `c${n}`,
      fc.oneof({ arbitrary: values, weight: 4 }, some(null, undefined)),
    ]);
    const batches = fc.array(fc.record(Object.fromEntries(cells)), { minLength: 1, maxLength: 4 });

    await fc.assert(
      fc.asyncProperty(batches, fc.boolean(), async (batch, isUpsert) => {
        const rows = batch.map((row, id) => ({ id, ...row }));
        await db.rows('DELETE FROM t');
        await (isUpsert ? table.upsert(rows, call(), { key: 'id' }) : table.insert(rows, call()));
        expect(await db.rows(STORED.replace('$table', 't'))).toEqual(await insertSingly(rows));
      }),
      { numRuns: RUNS },
    );
  }, 600_000);

  it.each([
    ['varchar(3)', 'abcd'],
    ['char(3)', 'abcd'],
    ['shorter', 'abcd'],
    ['shorter', 'no'],
    ['varchar(3)[]', ['abcd']],
    ['short[]', ['abcd']],
    ['bit(3)', '1010'],
    ['varbit(3)', '1010'],
    ['int', 1.5],
    ['smallint', 40_000],
    ['numeric(3, 1)', 100],
    ['text', 'a\0b'],
    ['text', Buffer.from([0xff])],
    ['text', () => 'a'],
    ['jsonb', { big: 1n }],
    ['jsonb', new Map([['a', 1]])],
    ['text[]', new Set(['a'])],
    ['text', Promise.resolve('a')],
    ['bytea', new ArrayBuffer(1)],
    ['timestamptz', new Date(NaN)],
  ])('refuses for %s the value %p, as a value or as a key', async (type, value) => {
    const table = await tableOf(db, `value ${type} UNIQUE, n int`);
    const rows = [{ value, n: 1 }];
    const errors = [
      await failure(table.insert(rows, call())),
      await failure(table.upsert(rows, call(), { key: 'value' })),
      await failure(table.add(rows, call(), { key: 'value' })),
    ];
    expect(errors.map(isDataError)).toEqual([true, true, true]);
    expect(await db.rows('SELECT * FROM t')).toEqual([]);
  });

  it('stores an array as JSON, and a decimal class by its digits', async () => {
    const table = await tableOf(db, 'list jsonb, price numeric');
    await table.insert([{ list: [1, 'a'], price: { toJSON: () => '0.10' } }, { list: [] }], call());
    expect(await db.rows('SELECT list::text, price::text FROM t')).toEqual([
      ['[1, "a"]', '0.10'],
      ['[]', null],
    ]);
  });
}
