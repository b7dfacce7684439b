import { NonRetryableError } from '../../lib/core/index.js';

const range = (count, from = 0) => Array.from({ length: count }, (_, n) => from + n);
const idsOf = (letters) => letters.map(({ id }) => id);
const itemsOf = (letters) => letters.map(({ item }) => item);

/** A sink that fails as it is told, and stores each batch id once. */
function sink() {
  const ids = new Set();
  const db = {
    error: new Error('down'),
    rows: [],
    contexts: [],
    processor(batch, context) {
      if (db.error) throw db.error;
      db.contexts.push(context);
      if (!ids.has(context.id)) db.rows.push(...batch);
      ids.add(context.id);
    },
  };
  return db;
}

/**
 * What every store of letters has to do. `open(type, options)` gives a `buffer` of one partition,
 * `settle()` to wait until all that is written has an outcome, and `again()` for the buffer of
 * another process on the same store.
 */
export function lettersById(open) {
  async function parked(count, options = {}, db = sink()) {
    const given = { processingBatchSize: 4, retry: { attempts: 1 }, ...options };
    const store = await open('queue', { ...given, processor: db.processor });
    store.buffer.pushAll(range(count));
    await store.settle();
    db.error = undefined;
    return { ...store, db, letters: await store.buffer.deadLetters() };
  }

  it('have ids and times that another process sees too', async () => {
    const before = Date.now();
    const { letters, again } = await parked(10);
    expect(new Set(idsOf(letters)).size).toBe(10);
    expect(letters.filter(({ at }) => at >= before && at <= Date.now())).toHaveLength(10);
    const facts = ({ id, at, item }) => ({ id, at, item });
    expect((await (await again()).deadLetters()).map(facts)).toEqual(letters.map(facts));
  });

  it.each([1, 3, 4, 50])('come oldest first, in pages of %d', async (limit) => {
    const { buffer } = await parked(10);
    const pages = [];
    for (let after; ; after = pages.at(-1).at(-1).id) {
      const page = await buffer.deadLetters({ limit, after });
      if (page.length === 0) break;
      pages.push(page);
    }
    expect(itemsOf(pages.flat())).toEqual(range(10));
    expect(pages).toHaveLength(Math.ceil(10 / limit));
  });

  it('are discarded by id, while the rest keep their ids and their pages', async () => {
    const { buffer, letters, again } = await parked(10);
    const ids = idsOf([letters[1], ...letters.slice(4, 8)]);
    expect(await buffer.clearDeadLetters({ ids: [...ids, ids[0]] })).toBe(5);
    expect(await buffer.clearDeadLetters({ ids })).toBe(0);
    expect(await buffer.clearDeadLetters({ ids: [] })).toBe(0);
    expect(await buffer.redrive({ ids })).toBe(0);

    const other = await again();
    const rest = letters.filter(({ id }) => !ids.includes(id));
    expect(idsOf(await other.deadLetters())).toEqual(idsOf(rest));
    expect(itemsOf(await other.deadLetters({ after: ids[0], limit: 3 }))).toEqual([2, 3, 8]);
    expect(itemsOf(await other.deadLetters({ after: ids[2] }))).toEqual([8, 9]);
  });

  it.each([
    ['ran out of attempts', new Error('down')],
    ['was refused', new NonRetryableError()],
  ])('of a batch that %s are redriven one by one, and each is stored', async (_, error) => {
    const { buffer, letters, settle, db } = await parked(4, {}, Object.assign(sink(), { error }));
    for (const index of [2, 0, 3]) {
      expect(await buffer.redrive({ ids: [letters[index].id] })).toBe(1);
      await settle();
    }
    expect(idsOf(await buffer.deadLetters())).toEqual([letters[1].id]);
    expect(await buffer.redrive()).toBe(1);
    await settle();
    expect(db.rows).toEqual([2, 0, 3, 1]);
  });

  it('keep the id of their batch if all are named, and else name it as the whole', async () => {
    const { buffer, letters, settle, db } = await parked(8);
    expect(await buffer.redrive({ ids: idsOf(letters.slice(0, 6)) })).toBe(6);
    await settle();
    const [whole, part] = db.contexts;
    expect([whole.id, whole.partOf]).toEqual([letters[0].batchId, undefined]);
    expect(part.partOf).toEqual([letters[4].batchId]);
  });

  async function overtaken(options) {
    const db = sink();
    const given = { retry: { attempts: 1 }, processor: db.processor, ...options };
    const store = await open('map', given);
    store.buffer.putAll({ moved: 'old', kept: 'old', other: 'old' });
    await store.settle();
    db.error = undefined;
    store.buffer.putAll({ moved: 'new', other: 'new' });
    await store.settle();
    const stored = () => db.rows.slice(2).map(({ key, value }) => `${key} ${value}`);
    const letters = await store.buffer.deadLetters();
    const idOf = (key) => letters.find(({ item }) => item.key === key).id;
    return { ...store, stored, idOf };
  }

  it('of a Map are written if named, though their key has moved on, and else not', async () => {
    const { buffer, settle, stored, idOf } = await overtaken();
    expect(await buffer.redrive({ ids: [idOf('moved')] })).toBe(1);
    await settle();
    await buffer.redrive();
    await settle();
    expect(stored()).toEqual(['moved old', 'kept old']);
    expect(await buffer.deadLetters()).toEqual([]);
  });

  it('that are overtaken patches are sent in the way that the log names', async () => {
    const { buffer, settle, stored, logs } = await overtaken({ merge: (a, b) => a + b });
    await buffer.redrive();
    await settle();
    expect(await buffer.redrive()).toBe(0);
    expect(logs().join('\n')).toContain('name them in redrive({ ids })');
    expect(await buffer.redrive({ ids: idsOf(await buffer.deadLetters()) })).toBe(2);
    await settle();
    expect(stored()).toEqual(['kept old', 'moved old', 'other old']);
  });
}
