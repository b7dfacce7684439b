import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { bullmqTransport } from '../../lib/bullmq/index.js';
import { CounterBuffer, defineQueue, MapBuffer, QueueBuffer } from '../../lib/index.js';
import { levelJournal } from '../../lib/journal/index.js';
import { createTestBuffer } from '../../lib/testing/index.js';
import { Child } from '../support/child.js';
import { describeWith } from '../support/describe-with.js';
import { eventually } from '../support/eventually.js';
import { IS_LONG } from '../support/long.js';
import { findRedis, INSTALL_REDIS, startRedis } from '../support/redis.js';
import { describeWithPostgres, usePostgres } from '../support/use-postgres.js';
import { compileExample, examplesOf, runExample } from './doc-example.js';

const range = (count, from = 0) => Array.from({ length: count }, (_, i) => from + i);
const logger = { warn() {}, error() {} };
const example = (heading) => examplesOf('sources', heading)[0];

let directory;
beforeEach(() => (directory = mkdtempSync(join(tmpdir(), 'sources-'))));
afterEach(() => rmSync(directory, { recursive: true }));

describe("the manual's sources", () => {
  it('backfills a file, and fails for a bad line', async () => {
    const path = join(directory, 'views.jsonl');
    writeFileSync(path, '{"n":1}\n{\n{"n":2}\n');
    const views = createTestBuffer(defineQueue({ name: 'views' }));
    const filled = runExample(example('A file')).backfill(views, path);
    await expect(filled).rejects.toMatchObject({ stored: 2, failed: 1 });
    expect(views.written).toEqual([{ n: 1 }, { n: 2 }]);
  });

  it('reads what is in a call, and prefers the row to a late write', async () => {
    const { current } = runExample(example('Reading beside a buffer'));
    const row = { km: 5, place: 'new', version: 200 };
    const seen = [];
    const places = new MapBuffer({ processor() {} });
    const km = new CounterBuffer({
      processor: () => void seen.push(current('a', row, km, places)),
    });
    places.putNewer('a', { place: 'late', version: 50 }, 50);
    km.increment('a', 5);
    await km.stop();
    await places.stop();
    expect(seen).toEqual([{ km: 10, place: 'new' }]);
  });

  it("lets a test buffer wait until: 'durable'", async () => {
    const views = createTestBuffer(defineQueue({ name: 'views', auto: true }));
    expect(await views.pushFrom([1, 2], { until: 'durable' })).toEqual({ stored: 2, failed: 0 });
  });
});

describe.each([false, true])('pushFrom with a journal, and auto: %s', (auto) => {
  const open = (options) =>
    new QueueBuffer({
      auto,
      logger,
      partitions: 1,
      journal: levelJournal({ directory }),
      ...options,
    });

  it("reports under until: 'durable' what the next start delivers", async () => {
    const first = open({ processor: () => new Promise(() => {}) });
    const acked = [];
    await first.pushFrom(range(300), { until: 'durable', onDone: (done) => acked.push(...done) });
    await first.stop({ timeoutMs: 0 });
    const stored = [];
    const second = open({ processor: (batch) => void stored.push(...batch) });
    await second.flush();
    await second.stop();
    expect([acked, stored]).toEqual([range(300), range(300)]);
  });

  it('reports only what is processed, far beyond its capacity', async () => {
    const stored = [];
    const processor = async (batch) => void stored.push(...(await setTimeout(1, batch)));
    const buffer = open({ processor, capacity: 200, processingBatchSize: 100 });
    const onDone = (done) => expect(stored.length).toBeGreaterThan(done.at(-1));
    expect(await buffer.pushFrom(range(3000), { onDone })).toEqual({ stored: 3000, failed: 0 });
    await buffer.stop();
    expect(stored).toEqual(range(3000));
  });

  it('does not report what a stop leaves in the journal', async () => {
    const buffer = open({ processor: () => new Promise(() => {}) });
    const pushed = buffer.pushFrom(range(5), { onDone() {} });
    await buffer.ready();
    await buffer.stop({ timeoutMs: 0 });
    expect(await pushed).toEqual({ stored: 0, failed: 0, stopped: true });
  });
});

describeWith(
  'Redis',
  findRedis(),
  INSTALL_REDIS,
)('pushFrom and Redis', () => {
  let server;
  beforeAll(async () => (server = await startRedis()));
  afterAll(() => server?.stop());

  it.each([false, true])('reports what a transport has, with auto: %s', async (auto) => {
    const connection = { host: '127.0.0.1', port: server.port };
    const open = (role, more?) => {
      const transport = bullmqTransport({ connection, role });
      return new QueueBuffer({ name: `auto-${auto}`, auto, partitions: 1, transport, ...more });
    };
    const producer = open('producer');
    await expect(producer.pushFrom([0], { until: 'processed' })).rejects.toThrow("'durable'");
    expect(await producer.pushFrom(range(50), { onDone() {} })).toEqual({ stored: 50, failed: 0 });
    await producer.stop({ timeoutMs: 0 });
    const stored = [];
    const consumer = open('consumer', { processor: (batch) => void stored.push(...batch) });
    await eventually(() => expect(stored).toEqual(range(50)));
    await consumer.stop();
  });

  describeWithPostgres("the manual's consumer", () => {
    const site = usePostgres();
    const PART = IS_LONG ? 25_000 : 1500;
    const [UNPARSED, REFUSED] = [PART + 7, 3 * PART + 7];
    const children = [];
    let redis;
    beforeAll(() => void (redis = new Redis(server.url)));
    afterAll(async () => {
      await Promise.all(children.map((child) => child.kill()));
      redis.disconnect();
    });

    function start() {
      const code = compileExample(example('A broker'));
      const given = { example: code, postgresUrl: site.server.url, redisUrl: server.url };
      children.push(new Child(join(__dirname, 'sources.child.js'), [JSON.stringify(given)]));
      return children.at(-1);
    }

    function send(part) {
      const pipeline = redis.pipeline();
      for (const id of range(PART, part * PART + 1)) {
        const trip = JSON.stringify({ id, car: `car ${id % 50}`, km: id === REFUSED ? -1 : 1 });
        pipeline.xadd('trips', `${id}-0`, 'trip', id === UNPARSED ? '{' : trip);
      }
      return pipeline.exec();
    }

    const unacknowledged = async () => (await redis.xpending('trips', 'store'))[0];

    it('stores and sums each message once, whatever befalls it', async () => {
      await site.pool.query(`
        CREATE TABLE trips (id int PRIMARY KEY, car text NOT NULL, km int CHECK (km > 0));
        CREATE TABLE totals (car text PRIMARY KEY, km int NOT NULL)`);
      await redis.xgroup('CREATE', 'trips', 'store', '0', 'MKSTREAM');

      await send(0);
      const killed = start();
      await killed.waitFor('ack');
      await killed.kill('SIGKILL');
      expect(await unacknowledged()).toBeGreaterThan(0);

      await send(1);
      const terminated = start();
      await terminated.waitFor('ack');
      expect(await terminated.kill('SIGTERM')).toEqual({ code: 0, signal: null });
      expect(terminated.all('ended')).toMatchObject([{ stopped: true }]);

      const last = start();
      await send(2);
      await last.waitFor('ack');
      await site.pool.query('ALTER TABLE totals RENAME TO away');
      await send(3);
      await setTimeout(2000);
      expect(await unacknowledged()).toBeGreaterThan(0);
      await site.pool.query('ALTER TABLE away RENAME TO totals');

      const sums = 'SELECT (SELECT count(*)::int FROM trips), (SELECT sum(km)::int FROM totals)';
      await eventually(async () => {
        expect(await site.rows(sums)).toEqual([[4 * PART - 2, 4 * PART - 2]]);
        expect(await unacknowledged()).toBe(0);
      });
      const absent = children.flatMap((child) => child.all('ack')).flatMap((ack) => ack.absent);
      expect(new Set(absent)).toEqual(new Set([UNPARSED, REFUSED]));
      expect(await redis.xlen('trips:bad')).toBe(2);
    }, 180_000);
  });
});
