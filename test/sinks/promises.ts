import { randomUUID } from 'node:crypto';
import { isDataError } from '../../lib/core/index.js';
import { evidenceOf } from '../../lib/core/model/errors/evidence.js';
import { eventually } from '../support/eventually.js';
import { inShort } from '../support/long.js';
import { call, deliver, failureOf, range, RULES } from './support.js';

const rowsOf = (count, from = 0) => range(count, from).map((n) => ({ n }));

/** A processor that makes new rows hides the items from the sink, so its marks are of no use. */
const PROCESSORS = [
  ['its items', (batch) => batch],
  ['rows that differ at each call', (batch) => batch.map((row) => ({ ...row, tag: randomUUID() }))],
];

/** Ways to tell a call's chunks apart. Each gives the context and options of chunk `i`. */
const CHUNKS = [
  ['a step each', (context, i) => [context, { step: `chunk ${i}` }]],
  [
    'an id each, but the first',
    (context, i) => [i ? { ...context, id: `${i}` + hex(context) } : context],
  ],
  ['a step each, but the first', (context, i) => [context, i ? { step: `chunk ${i}` } : {}]],
  ['an id each', (context, i) => [{ ...context, id: `${context.id}:${i}` }]],
  ['only an id, but the first', (context, i) => [i ? { id: `${context.id}:${i}` } : context]],
];
const hex = ({ id }) => Buffer.from(id).toString('hex');

/**
 * The five promises of every sink. `open()` makes an empty table for rows `{ n, tag }`, and gives:
 *
 * - `write(rows, context)`, and `stored()`, which has each `n` as often as it was stored, ascending;
 * - `bad(n)`: a row that the server refuses;
 * - `loseReply()`: the next write is stored, but its reply is lost; `lostReplies()` counts them;
 * - `breakTable()`: every write fails until the function that it resolves with is called;
 * - `block()`: the same, but they hang; `running()` counts those on the server;
 * - `misset()`: resolves with `{ write, mend }` for a table that cannot keep the promises.
 */
export function keepsThePromises(open, { namesBadRows }) {
  let table;
  beforeEach(async () => {
    table = await open();
  });

  describe('a batch that comes again is stored once', () => {
    it('under its id, even after a later batch', async () => {
      const { id } = call();
      await table.write(rowsOf(100), call({ id }));
      await table.write(rowsOf(10, 100), call());
      await table.write(rowsOf(100), call({ id, attempt: 2 }));
      // After a crash, the attempts are counted anew.
      await table.write(rowsOf(100), call({ id }));
      expect(await table.stored()).toEqual(range(110));
    });

    it('as parts, of which each is stored only if the whole is not', async () => {
      const [stored, unsent] = [call(), call()];
      await table.write(rowsOf(8), stored);
      await table.write(rowsOf(4), call({ partOf: [stored.id] }));
      await table.write(rowsOf(2, 6), call({ partOf: [stored.id, call().id] }));
      await table.write(rowsOf(2, 8), call({ partOf: [unsent.id] }));
      await table.write(rowsOf(2, 10), call({ partOf: [unsent.id] }));
      expect(await table.stored()).toEqual(range(12));
    });

    it('as parts of a whole whose reply was lost', async () => {
      const whole = call();
      await table.write(rowsOf(1), call());
      table.loseReply();
      await table.write(rowsOf(8, 1), whole).catch(() => undefined);
      await table.write(rowsOf(4, 1), call({ partOf: [whole.id] }));
      await table.write(rowsOf(4, 5), call({ partOf: [whole.id] }));
      expect(table.lostReplies()).toBe(1);
      expect(await table.stored()).toEqual(range(9));
    });

    it('as parts under a copy of their context', async () => {
      const { done } = deliver(rowsOf(4), RULES[0][1], async (batch, context) => {
        await table.write(batch, batch.length > 2 ? context : { ...context });
        if (batch.length > 1)
          throw Object.assign(new Error('Refused.'), { code: '23514', severity: 'ERROR' });
      });
      expect(await done).toEqual([]);
      expect(await table.stored()).toEqual(range(4));
    });

    it('but a step stands for no part, even if it had as many rows as the batch', async () => {
      const whole = call({ size: 2 });
      await table.write(rowsOf(2), whole, { step: 'chunk 0' });
      await table.write(rowsOf(1, 2), call({ size: 1, partOf: [whole.id] }), { step: 'chunk 0' });
      expect(await table.stored()).toEqual(range(3));
    });

    it('but a second write in one call needs its own step', async () => {
      const context = call();
      await table.write(rowsOf(2), context);
      const error = await failureOf(table.write(rowsOf(2, 2), context));
      await table.write(rowsOf(2, 2), context, { step: 'more' });
      expect(error.code).toMatch(/_SECOND_WRITE$/);
      expect(await table.stored()).toEqual(range(4));
    });
  });

  describe.each(inShort(RULES))('under %s', (_, rules) => {
    describe.each(inShort(PROCESSORS))('a processor that passes %s', (passes, toRows) => {
      const processor = (batch, context) => table.write(toRows(batch), context);

      it('stores a batch once when its reply is lost', async () => {
        table.loseReply();
        const { done } = deliver(rowsOf(100), rules, processor);
        expect(await done).toEqual([]);
        expect(table.lostReplies()).toBe(1);
        expect(await table.stored()).toEqual(range(100));
      });

      it('loses only the bad rows, and doubles no other', async () => {
        const bad = [30, 70];
        const items = range(100).map((n) => (bad.includes(n) ? table.bad(n) : { n }));
        const { done, calls } = deliver(items, rules, processor);
        const letters = await done;

        expect(letters.map(({ item }) => item.n).sort()).toEqual(bad);
        expect(letters.map(({ error }) => isDataError(error))).not.toContain(false);
        expect(await table.stored()).toEqual(range(100).filter((n) => !bad.includes(n)));
        const isHalved = calls.some((size) => size > bad.length && size < 100 - bad.length);
        expect(isHalved).toBe(!namesBadRows || passes !== 'its items');
      });
    });

    it.each(inShort(CHUNKS, 2))('loses no good row of chunks that have %s', async (_, argsOf) => {
      const items = range(16).map((n) => (n === 6 ? table.bad(n) : { n }));
      const { done } = deliver(items, rules, async (batch, context) => {
        for (let i = 0; 4 * i < batch.length; i++) {
          const rows = batch.slice(4 * i, 4 * i + 4).map((row) => ({ ...row }));
          await table.write(rows, ...argsOf(context, i));
        }
      });
      expect((await done).map(({ item }) => item.n)).toEqual([6]);
      expect([...new Set(await table.stored())]).toEqual(range(16).filter((n) => n !== 6));
    });

    it('a fault of the table is blamed on no row, and all arrive once it is mended', async () => {
      await table.write(rowsOf(1), call());
      const mend = await table.breakTable();
      const { done, errors } = deliver(rowsOf(99, 1), rules, table.write);
      await eventually(() => expect(errors.length).toBeGreaterThanOrEqual(3));
      await mend();

      expect(await done).toEqual([]);
      expect(errors.filter(isDataError)).toEqual([]);
      expect(await table.stored()).toEqual(range(100));
    });
  });

  describe('the signal', () => {
    it('ends the call, on the server too, so that it never lands later', async () => {
      await table.write(rowsOf(1), call());
      const unblock = await table.block();
      try {
        const controller = new AbortController();
        const failed = failureOf(table.write(rowsOf(5, 10), call({ signal: controller.signal })));
        await eventually(async () => expect(await table.running()).toBe(1), 10_000);
        controller.abort();
        expect(evidenceOf(await failed)).toBe('noAnswer');
        await eventually(async () => expect(await table.running()).toBe(0), 10_000);
      } finally {
        await unblock();
      }
      await table.write(rowsOf(1, 1), call());
      expect(await table.stored()).toEqual([0, 1]);
    });

    it('keeps a call from starting once it has aborted', async () => {
      await failureOf(table.write(rowsOf(5), call({ signal: AbortSignal.abort() })));
      expect(await table.stored()).toEqual([]);
    });
  });

  it('finds a setting that would break a promise on first use, and says what mends it', async () => {
    const { write, mend } = await table.misset();
    const context = call();
    const error = await failureOf(write(rowsOf(3), context));
    expect(isDataError(error)).toBe(false);
    expect(await table.stored()).toEqual([]);

    await mend(error.message);
    await write(rowsOf(3), { ...context, attempt: 2 });
    await write(rowsOf(3), { ...context, attempt: 3 });
    expect(await table.stored()).toEqual(range(3));
  });
}
