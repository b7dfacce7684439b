import { DataSource, EntitySchema } from 'typeorm';
import { QueueBuffer } from '../../lib/core/index.js';
import { range } from '../core/harness.js';
import { FakeClock } from '../support/fake-clock.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { scene } from './scene.js';

describeWithPostgres('auto, with a processor of its own on PostgreSQL', () => {
  const site = usePostgres();

  /** A buffer on a fake clock, which `pass` moves only while no call is at the server. */
  function bufferFor(write, options = {}) {
    const clock = new FakeClock();
    const open = new Set();
    const sizes = [];
    const processor = (batch) => {
      sizes.push(batch.length);
      const call = write(batch).finally(() => open.delete(call));
      open.add(call);
      return call;
    };
    const logger = { warn() {}, error() {} };
    const buffer = new QueueBuffer({ auto: true, clock, logger, processor, ...options });
    async function pass(seconds, stepMs = 250) {
      for (let step = 0; step < (1000 * seconds) / stepMs; step++) {
        await clock.advance(stepMs);
        while (open.size > 0) await Promise.allSettled(open).then(() => clock.settle());
      }
    }
    return { buffer, sizes, pass };
  }

  const into = (table) => (batch) =>
    site.pool.query(`INSERT INTO ${table} (n) SELECT unnest($1::int[])`, [batch]);
  const arrivals = async (table) => (await site.rows(`SELECT n FROM ${table} ORDER BY id`)).flat();
  const oneKey = { partitionKey: () => 'key' };

  it('stores the other 999 in order within seconds, when a trigger raises for one row', async () => {
    await site.pool.query(`
      CREATE TABLE guarded (id serial, n int);
      CREATE FUNCTION guard() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN IF NEW.n = 400 THEN RAISE 'not this one'; END IF; RETURN NEW; END $$;
      CREATE TRIGGER guard BEFORE INSERT ON guarded FOR EACH ROW EXECUTE FUNCTION guard()`);
    const { buffer, pass } = bufferFor(into('guarded'), oneKey);
    buffer.pushAll(range(1000));
    await pass(20, 10); // A call seems to last a step, and slow calls make a slow search.

    expect(await arrivals('guarded')).toEqual(range(1000).filter((n) => n !== 400));
    expect(await buffer.deadLetters()).toMatchObject([{ item: 400, error: { code: 'P0001' } }]);
  }, 60_000);

  it.each([
    ['200 rows', 'burst', (second) => (second === 0 ? range(200) : [])],
    ['a row a second', 'trickle', (second) => [second]],
  ])(
    'keeps %s in order for a partition that is made ten minutes late',
    async (_, table, rowsAt) => {
      await site.pool.query(`CREATE TABLE ${table} (id serial, n int) PARTITION BY RANGE (n)`);
      const { buffer, sizes, pass } = bufferFor(into(table), oneKey);
      for (const second of range(600)) {
        buffer.pushAll(rowsAt(second));
        await pass(1);
      }
      expect(sizes.length).toBeLessThan(600);

      await site.pool.query(`CREATE TABLE ${table}_all PARTITION OF ${table} DEFAULT`);
      await pass(60);
      expect(await arrivals(table)).toEqual(range(600).flatMap(rowsAt));
      expect(buffer.stats().deadLettered).toBe(0);
    },
    60_000,
  );

  it('holds 200,000 items in a heap of 256 MB until a required column has a default', async () => {
    await site.pool.query('CREATE TABLE wide (n int, added text NOT NULL)');
    const child = scene('column', site.server.url);
    const { size, inFlight, deadLettered } = await child.waitFor('waiting');
    expect([size + inFlight, deadLettered]).toEqual([200_000, 0]);

    await site.pool.query(`ALTER TABLE wide ALTER added SET DEFAULT ''`);
    expect(await child.exited).toEqual({ code: 0, signal: null });
    const counts = 'SELECT count(*)::int, count(DISTINCT n)::int FROM wide';
    expect(await site.rows(counts)).toEqual([[200_000, 200_000]]);
  }, 120_000);

  it("settles below the limit on parameters, for TypeORM's insert of 20 columns", async () => {
    const names = range(20).map((n) => `c${n}`);
    const columns = Object.fromEntries(
      names.map((name, n) => [name, { type: 'text', primary: n === 0 }]),
    );
    const entities = [new EntitySchema({ name: 'twenty', columns })];
    const source = new DataSource({ type: 'postgres', url: site.server.url, entities });
    await source.initialize();
    try {
      await source.synchronize();
      const rowOf = (n) => Object.fromEntries(names.map((name) => [name, String(n)]));
      const insert = () => source.createQueryBuilder().insert().into('twenty').updateEntity(false);
      const { buffer, sizes, pass } = bufferFor(
        (batch) => insert().values(batch.map(rowOf)).execute(),
        oneKey,
      );
      buffer.pushAll(range(25_000));
      await pass(20);

      const most = Math.floor(65_535 / 20);
      expect(await site.rows('SELECT count(*)::int FROM twenty')).toEqual([[25_000]]);
      expect(Math.max(...sizes)).toBeGreaterThan(most);
      expect(buffer.stats().tuning.batchSize).toBeLessThanOrEqual(most);
      expect(buffer.stats().tuning.batchSize).toBeGreaterThan(most / 3);
    } finally {
      await source.destroy();
    }
  }, 120_000);
});
