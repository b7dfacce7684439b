import { Test } from '@nestjs/testing';
import { AsyncLocalStorage } from 'node:async_hooks';
import { BufferRegistry, PartitionedBufferModule } from '../../lib/index.js';
import { logger } from '../nest/support.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { examplesOf, runExample } from './doc-example.js';

const HEALTHY = ['acme', 'globex', 'initech'];
const BATCH = 500;

describeWithPostgres('the recipe for a database per tenant', () => {
  const site = usePostgres();
  const request = new AsyncLocalStorage();
  const urlOf = (tenant) => site.server.url.replace(/postgres$/, tenant);
  const databases = {};
  let app, visits, contexts, calls;

  beforeAll(async () => {
    for (const tenant of [...HEALTHY, 'dead']) {
      await site.pool.query(`CREATE DATABASE ${tenant}`);
      databases[tenant] = site.connect({ connectionString: urlOf(tenant) });
      await databases[tenant].query('CREATE TABLE visits (page text NOT NULL)');
    }
  }, 120_000);

  beforeEach(async () => {
    for (const database of Object.values(databases)) await database.query('TRUNCATE visits');
    contexts = [];
    const databaseUrlOf = (tenant) => (contexts.push(request.getStore()), urlOf(tenant));
    const [source] = examplesOf('recipes', 'A database per tenant');
    const { Visits, VisitsModule } = runExample(source, { databaseUrlOf });
    const defaults = {
      retry: { initialDelayMs: 10, maxDelayMs: 50 },
    };
    app = await Test.createTestingModule({
      imports: [PartitionedBufferModule.forRoot({ defaults }), VisitsModule],
    })
      .setLogger(logger)
      .compile();
    await app.init();
    visits = app.get(BufferRegistry).get(Visits);
    calls = [];
    visits.on('processing:start', (call) => calls.push(call));
  }, 120_000);

  afterEach(() => app.close());

  const pagesOf = (tenant, from, to) =>
    Array.from({ length: to - from }, (_, n) => `/${tenant}/${from + n}`);
  const storedBy = async (tenant) =>
    (await databases[tenant].query('SELECT page FROM visits')).rows.map(({ page }) => page).sort();

  /** Writes a batch for each tenant, interleaved as requests would be. */
  function write(from) {
    for (let n = from; n < from + BATCH; n++) {
      for (const tenant of ['dead', ...HEALTHY]) visits.push({ tenant, page: `/${tenant}/${n}` });
    }
  }

  /** Resolves once the stats pass the check, which is made after each such event. */
  const when = (event, isMet) =>
    new Promise<void>((resolve) => {
      const look = () => isMet(visits.stats()) && (off(), resolve());
      const off = visits.on(event, () => void setImmediate(look));
      look();
    });

  it('writes the healthy tenants once while one is dead, which heals by itself', async () => {
    await site.pool.query('ALTER DATABASE dead ALLOW_CONNECTIONS false');

    write(0);
    await when('processing:stop', ({ processed }) => processed === 3 * BATCH);
    await when('processing:exception', ({ retries }) => retries >= 10);
    write(BATCH);
    await when('processing:stop', ({ processed }) => processed === 6 * BATCH);

    for (const tenant of HEALTHY) {
      expect(await storedBy(tenant)).toEqual(pagesOf(tenant, 0, 2 * BATCH).sort());
    }
    expect(await storedBy('dead')).toEqual([]);

    await site.pool.query('ALTER DATABASE dead ALLOW_CONNECTIONS true');
    await when('processing:stop', ({ processed }) => processed === 8 * BATCH);

    expect(await storedBy('dead')).toEqual(pagesOf('dead', 0, 2 * BATCH).sort());
    expect(await visits.deadLetters()).toEqual([]);
    for (const tenant of HEALTHY) {
      const sizes = calls.filter(({ group }) => group === tenant).map(({ size }) => size);
      expect(sizes.reduce((sum, size) => sum + size)).toBe(2 * BATCH);
    }
  }, 120_000);

  it('does not make the healthy tenants wait for one whose database hangs', async () => {
    const locker = await databases.dead.connect();
    await locker.query('BEGIN; LOCK TABLE visits');
    try {
      for (const round of [1, 2, 3]) {
        write((round - 1) * BATCH);
        await when('processing:stop', ({ processed }) => processed === 3 * round * BATCH);
      }
      // Its first call has neither ended nor timed out.
      expect(calls.filter(({ group }) => group === 'dead')).toHaveLength(1);
    } finally {
      await locker.query('COMMIT');
      locker.release();
    }

    await visits.flush();
    expect(await storedBy('dead')).toEqual(pagesOf('dead', 0, 3 * BATCH).sort());
  }, 120_000);

  it('delivers at the close, outside the request, a write whose transaction rolled back', async () => {
    await request.run('request', async () => {
      const client = await databases.acme.connect();
      await client.query("BEGIN; INSERT INTO visits VALUES ('/in-transaction')");
      visits.push({ tenant: 'acme', page: '/buffered' });
      await client.query('ROLLBACK');
      client.release();
      await app.close();
    });

    expect([await storedBy('acme'), contexts]).toEqual([['/buffered'], [undefined]]);
  }, 120_000);
});
