import { createRequire } from 'node:module';
import { join } from 'node:path';
import * as bullmq from '../../lib/bullmq/index.js';
import * as core from '../../lib/core/index.js';
import { releasedBuild } from '../support/released.js';
import { describeWithRedis, latch, range, useRedis } from './support/harness.js';

describeWithRedis('a healthy job', () => {
  const world = useRedis();
  const JOBS = 100;
  let released;

  beforeAll(() => {
    const load = createRequire(join(releasedBuild(), 'package.json'));
    released = { ...load('./dist/esm/core/index.js'), ...load('./dist/esm/bullmq/index.js') };
  }, 180_000);

  /** The commands that clients send for each job, on its way in and on its way out. */
  async function commandsOf(build, prefix, kind, options) {
    const monitor = await world.admin.monitor();
    world.later(() => monitor.disconnect());
    let count = 0;
    let onEcho;
    monitor.on('monitor', (_, [name, ...args], source) => {
      if (name === 'echo') onEcho();
      else if (source !== 'lua' && args.join().includes(`${prefix}:`)) count++;
    });
    const perJob = async () => {
      await new Promise((resolve) => ((onEcho = resolve), world.admin.echo('seen')));
      return [Math.round(count / JOBS), (count = 0)][0];
    };
    const start = (role, processor) => {
      const transport = build.bullmqTransport({ connection: world.redis.url, role, prefix });
      const shape = { partitions: 1, processingBatchSize: 1, logger: world.logger, ...options };
      const buffer = new build[kind]({ ...shape, transport, processor });
      world.later(() => buffer.stop({ timeoutMs: 200 }));
      return buffer;
    };

    const writer = start('producer');
    for (const n of range(JOBS)) void (writer.put?.(n, n) ?? writer.push(n));
    await writer.stop();
    const sent = await perJob();
    const { open, opened } = latch();
    let calls = 0;
    const reader = start('consumer', () => void (++calls === JOBS && open()));
    await opened;
    await reader.stop();
    return { sent, taken: await perJob() };
  }

  it.each([
    ['QueueBuffer', {}, { sent: 3, taken: 1 }],
    ['MapBuffer', {}, { sent: 3, taken: 2 }],
    ['QueueBuffer', { groupBy: (n) => n % 2 }, { sent: 4, taken: 1 }],
  ])('of a %s with %p costs the round trips that it did', async (kind, options, expected) => {
    expect(await commandsOf(released, 'then', kind, options)).toEqual(expected);
    expect(await commandsOf({ ...core, ...bullmq }, 'now', kind, options)).toEqual(expected);
  });
});
