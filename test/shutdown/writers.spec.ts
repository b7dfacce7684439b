import { Queue } from 'bullmq';
import { describeWith } from '../support/describe-with.js';
import { findRedis, INSTALL_REDIS, startRedis } from '../support/redis.js';
import { appsOnNest, NO_DEADLINE } from './support.js';

describe.each([
  [11, 'fastify'],
  [12, 'express'],
])('on SIGTERM, Nest %i with %s', (major, adapter) => {
  const start = appsOnNest(major);

  async function runWriters(options) {
    const app = await start({ adapter, root: NO_DEADLINE, ...options }, 'writers.js');
    const { names } = app.child.all('ready')[0];
    await app.child.waitFor('held', names.length);
    await app.terminate();
    return { app, names };
  }

  it('waits for every kind of writer before the database closes', async () => {
    const { app, names } = await runWriters({});

    expect([app.stored(), app.child.output]).toEqual([names.sort(), '']);
  }, 60_000);

  it('stores the write of none of them without the module', async () => {
    const { app } = await runWriters({ isBare: true });

    expect(app.stored()).toEqual([]);
  }, 60_000);

  describeWith(
    'Redis',
    findRedis(),
    INSTALL_REDIS,
  )('with a @nestjs/bullmq processor', () => {
    let redis;
    let runs = 0;
    beforeAll(async () => (redis = await startRedis()));
    afterAll(() => redis?.stop());

    async function runJobs(options) {
      const port = Number(new URL(redis.url).port);
      const name = `jobs-${runs++}`;
      const app = await start({ port, queue: name, ...options }, 'jobs.js');
      await app.child.waitFor('held', 5);
      await app.terminate();
      const queue = new Queue(name, { connection: { host: '127.0.0.1', port } });
      const counts = await queue.getJobCounts().finally(() => queue.close());
      return { app, counts };
    }

    it('completes the running jobs, stores their items, and begins no more', async () => {
      const [ours, bare] = await Promise.all([
        runJobs({ hookMs: 300, root: NO_DEADLINE }),
        runJobs({ hookMs: 300, isBare: true }),
      ]);

      expect(bare.counts).toMatchObject({ failed: 0, active: 0 });
      expect(ours.counts).toMatchObject({ failed: 0, active: 0, completed: 5, waiting: 195 });
      expect(ours.app.stored()).toEqual([0, 1, 2, 3, 4].map((n) => `job ${n}`));
      expect(ours.app.child.output).toBe('');
    });

    if (major === 12) {
      it('waits for its listeners, and stays disconnected when a hook pauses it', async () => {
        const { app } = await runJobs({ hasListener: true, pausesInHook: true, root: NO_DEADLINE });

        expect({
          completed: app.stored().filter((row) => row.endsWith('completed')).length,
          connections: app.child.all('paused')[0].connections,
        }).toEqual({ completed: 5, connections: 0 });
      });

      it('keeps the buffers open for a job that takes over half the deadline', async () => {
        const root = { shutdownTimeoutMs: 6000 };
        const closesIn = 'onApplicationShutdown';
        const { app, counts } = await runJobs({ jobMs: 3100, root, closesIn });

        expect([counts.completed, app.stored().length]).toEqual([5, 5]);
      });
    }
  });
});
