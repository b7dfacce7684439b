import fc from 'fast-check';
import { isDataError } from '../../../lib/core/index.js';
import { call, failure, tableOf } from '../support.js';

export function describeKeys(db) {
  const stored = () => db.rows('SELECT * FROM t ORDER BY 1, 2');
  const key = ['k'];
  /** NULLS NOT DISTINCT came with version 15. */
  async function lacksEqualNulls() {
    const [[version]] = await db.rows('SHOW server_version_num');
    return Number(version) < 150_000;
  }

  it.each(['upsert', 'add'])('combines repeated keys and missing values in %s', async (kind) => {
    const table = await tableOf(db, 'k int, j text, a int DEFAULT 100, b int, PRIMARY KEY (k, j)');
    const cell = fc.constantFrom(1, 2, 30, undefined, ...(kind === 'add' ? [] : [null]));
    const row = fc.record({ k: fc.nat(1), j: fc.constantFrom('x', 'y'), a: cell, b: cell });
    const batches = fc.array(fc.array(row, { maxLength: 6 }), { minLength: 2, maxLength: 3 });

    await fc.assert(
      fc.asyncProperty(batches, async (all) => {
        await db.rows('DELETE FROM t');
        const model = new Map();
        for (const rows of all) {
          await table[kind](rows, call(), { key: ['k', 'j'] });
          for (const { k, j, ...values } of rows) {
            const entry = model.get(k + j) ?? { k, j };
            for (const [name, value] of Object.entries(values)) {
              if (value === undefined) continue;
              entry[name] = kind === 'add' ? (entry[name] ?? 0) + value : value;
            }
            model.set(k + j, entry);
          }
          for (const entry of model.values()) if (entry.a === undefined) entry.a = 100;
        }
        const expected = [...model.keys()].sort().map((name) => model.get(name));
        expect(await stored()).toEqual(expected.map(({ k, j, a, b }) => [k, j, a, b ?? null]));
      }),
      { numRuns: 15 },
    );
  });

  it('never lets an older row replace a later one', async () => {
    const table = await tableOf(db, 'k text PRIMARY KEY, seen_at int, v text');
    const upsert = (...rows) =>
      table.upsert(
        rows.map(([k, seenAt, v]) => ({ k, seenAt, v })),
        call(),
        { key, newer: 'seenAt' },
      );
    await upsert(['a', 9, 'nine'], ['a', 10, 'ten'], ['a', 2, 'two'], ['a', null, 'none']);
    await upsert(['b', null, 'none'], ['c', 5, 'five'], ['d', 5, 'five']);
    await upsert(['a', 9, 'late'], ['b', 1, 'one'], ['c', 3, 'three'], ['c', 7], ['d', 5, 'tie']);
    expect(await stored()).toEqual([
      ['a', 10, 'ten'],
      ['b', 1, 'one'],
      ['c', 7, 'five'],
      ['d', 5, 'five'],
    ]);
    expect(isDataError(await failure(upsert(['a', undefined, 'when?'])))).toBe(true);
  });

  it('leaves with newer what the rows would leave singly, however they are batched', async () => {
    const table = await tableOf(db, 'k int, j char(2), at int, a int, b int, PRIMARY KEY (k, j)');
    const cell = fc.option(fc.nat(99), { nil: undefined, freq: 2 });
    const row = fc.record({ k: fc.nat(1), j: fc.constant('x'), at: fc.nat(5), a: cell, b: cell });
    const batches = fc.array(fc.array(row, { maxLength: 6 }), { minLength: 2, maxLength: 3 });
    const at = (time, values) => ({ k: 0, j: 'x', at: time, ...values });
    const examples = [
      [[[at(1, { a: 1 }), at(2, { b: 2 })]]],
      [[[at(1, { a: 1 })], [at(2, { a: 2 }), at(3, { b: 3 })]]],
      [[[at(2, { a: 2 })], [at(2, { a: 1 }), at(3, { b: 3 })]]],
      [[[at(2, { a: 2 }), at(1, { b: 1 })]]],
    ];

    await fc.assert(
      fc.asyncProperty(batches, async (all) => {
        await db.rows('DELETE FROM t');
        for (const rows of all) await table.upsert(rows, call(), { key: ['k', 'j'], newer: 'at' });
        const model = [];
        for (const { k, at, a, b } of all.flat()) {
          const [, , last = -1, lastA = null, lastB = null] = model[k] ?? [];
          if (at > last) model[k] = [k, 'x ', at, a ?? lastA, b ?? lastB];
        }
        expect(await stored()).toEqual(model.filter(Boolean));
      }),
      { numRuns: 15, examples },
    );
  });

  it('never clears a column of a row whose key a trigger changes', async () => {
    const table = await tableOf(db, 'k text PRIMARY KEY, a int, b int');
    await db.rows(`CREATE OR REPLACE FUNCTION lower_key() RETURNS trigger LANGUAGE plpgsql
      AS 'BEGIN NEW.k = lower(NEW.k); RETURN NEW; END'`);
    await db.rows('CREATE TRIGGER k BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION lower_key()');
    await table.insert([{ k: 'x', a: 1, b: 1 }], call());
    const rows = [
      { k: 'X', a: 2 },
      { k: 'y', b: 3 },
    ];
    const error = await failure(table.upsert(rows, call(), { key }));
    expect(error.message).toMatch('the table changed a key');

    // So `retry.isolate` halves the batch, and the halves are stored.
    expect(isDataError(error)).toBe(true);
    for (const row of rows) await table.upsert([row], call(), { key });
    expect(await stored()).toEqual([
      ['x', 2, 1],
      ['y', null, 3],
    ]);
  });

  it('adds nothing for a null, even to a required column', async () => {
    const table = await tableOf(db, 'k int PRIMARY KEY, a int NOT NULL DEFAULT 9, b int NOT NULL');
    await table.add([{ k: 1, a: 1, b: 2 }], call(), { key });
    await table.add([{ k: 1, a: null, b: null }], call(), { key });
    expect(await stored()).toEqual([[1, 1, 2]]);
  });

  it('learns of an index that takes NULLs for equal by the retry', async () => {
    if (await lacksEqualNulls()) return;
    const table = await tableOf(db, 'k int, n int');
    await table.insert([{ n: 1 }], call());
    await db.rows('CREATE UNIQUE INDEX ON t (k) NULLS NOT DISTINCT');
    const add = () => table.add([{ n: 2 }, { n: 4 }], call(), { key });
    await add().catch(add);
    expect(await stored()).toEqual([[null, 7]]);
  });

  it('keeps a required column that a row leaves out', async () => {
    const table = await tableOf(db, 'k int PRIMARY KEY, a text NOT NULL, b text NOT NULL, c text');
    await table.insert([{ k: 1, a: 'a', b: 'b' }], call());
    await table.upsert([{ k: 1, c: 'c' }], call(), { key });
    const rows = [
      { k: 1, a: 'A' },
      { k: 2, a: 'x', b: 'y' },
    ];
    await table.upsert(rows, call(), { key });
    expect(await stored()).toEqual([
      [1, 'A', 'b', 'c'],
      [2, 'x', 'y', null],
    ]);
    expect(await failure(table.upsert([{ k: 3 }], call(), { key }))).toMatchObject({
      code: '23502',
    });
  });

  it.each([
    ['int', 1, ' 01'],
    ['uuid', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 'A0EEBC999C0B4EF8BB6D6BB9BD380A11'],
    ['timestamptz', new Date(0), '1970-01-01 01:00+01'],
    ['timestamp(0)', '2020-01-01 00:00:00.1', '2020-01-01 00:00:00.2'],
    ['numeric(4, 1)', 1.01, '1.04'],
    ['char(3)', 'a', 'a '],
    ['jsonb', { a: 1, b: 2 }, { b: 2, a: 1 }],
    ['int[]', [1, 2], '{1, 2}'],
    ['int DEFAULT 4', 4, undefined],
    ['int NULLS NOT DISTINCT', null, null],
  ])('combines keys that are equal as %s', async (type, first, second) => {
    if (type.includes('NULLS') && (await lacksEqualNulls())) return;
    const unique = type.includes('NULLS')
      ? type.replace('NULLS', 'UNIQUE NULLS')
      : `${type} UNIQUE`;
    const table = await tableOf(db, `k ${unique}, n int, m int NOT NULL`);
    const rows = [
      { k: first, n: 1, m: 1 },
      { k: second, n: 2 },
    ];
    await table.upsert(rows, call(), { key });
    await table.add(rows, call(), { key });
    await table.upsert([{ k: second, n: 7 }], call(), { key });
    await table.add([{ k: second, n: 1 }], call(), { key });
    expect(await db.rows('SELECT n, m FROM t')).toEqual([[8, 2]]);
  });

  it.each(['upsert', 'add'])('keeps apart in %s the rows whose key is NULL', async (kind) => {
    const table = await tableOf(db, 'k int UNIQUE, n int');
    await table[kind]([{ k: null, n: 1 }, { n: 2 }, { k: null, n: 3 }], call(), { key });
    expect(await db.rows('SELECT n FROM t ORDER BY n')).toEqual([[1], [2], [3]]);
  });

  it('adds exactly, once for each batch, and to a stored NULL', async () => {
    const table = await tableOf(db, 'k text PRIMARY KEY, n bigint, price numeric');
    await table.upsert([{ k: 'a' }, { k: 'a' }], call(), { key });
    const rows = [
      { k: 'a', n: 2n ** 60n, price: '0.1' },
      { k: 'a', n: 1, price: 0.2 },
      { k: 'a', n: null },
    ];
    const { id } = call();
    for (const context of [call(id), call(id)]) await table.add(rows, context, { key });
    expect(await db.rows('SELECT n::text, price::text FROM t')).toEqual([
      [String(2n ** 60n + 1n), '0.3'],
    ]);
  });
}
