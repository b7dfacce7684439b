import { postgresTable } from '../../../lib/postgres/index.js';
import { call, partOf, tableOf } from '../support.js';

export function describeParts(db) {
  it.each([
    ['whole left right first second'],
    ['left whole right first second'],
    ['first whole left second right'],
    ['right right second left first whole'],
  ])('adds each row once when a batch and its parts come as %s', async (order) => {
    const table = await tableOf(db, 'k int PRIMARY KEY, n int');
    const whole = call();
    const left = partOf(whole);
    const batches = {
      whole: [[1, 2, 3], whole],
      left: [[1, 2], left],
      right: [[3], partOf(whole)],
      first: [[1], partOf(whole, left)],
      second: [[2], partOf(whole, left)],
    };
    for (const [keys, context] of order.split(' ').map((name) => batches[name])) {
      const rows = keys.map((k) => ({ k, n: 1 }));
      await table.add(rows, { ...context }, { key: 'k' });
    }
    expect((await db.rows('SELECT n FROM t')).flat()).toEqual([1, 1, 1]);
  });

  it('stores a part in the steps that the whole did not reach, and returns only those rows', async () => {
    const table = await tableOf(db, 'n int');
    const whole = call();
    await table.insert([{ n: 1 }, { n: 2 }], whole);
    const part = partOf(whole);
    expect(await table.insert([{ n: 1 }], part, { returning: true })).toEqual([]);
    expect(await table.insert([{ n: 3 }], part, { returning: true, step: 'b' })).toEqual([
      { n: 3 },
    ]);
    expect(await db.rows('TABLE t')).toEqual([[1], [2], [3]]);
  });

  it('forgets that a batch was cut only together with its id', async () => {
    const table = await tableOf(db, 'n int');
    await table.insert([{ n: 0 }], call());
    await db.rows('DELETE FROM partitioned_buffer_batches');
    const whole = call();
    await table.insert([{ n: 1 }], partOf(whole));
    await db.rows(`UPDATE partitioned_buffer_batches SET stored_at = '2000-01-01'`);

    await postgresTable({ client: db.client, table: 't' }).insert([{ n: 2 }], call('next'));
    expect(await db.rows('SELECT batch_id FROM partitioned_buffer_batches')).toEqual([['next']]);
    await table.insert([{ n: 3 }], partOf(whole));
    expect(await db.rows('TABLE t')).toEqual([[0], [1], [2], [3]]);
  });
}
