import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { ClassicLevel } from 'classic-level';
import { bullmqTransport } from '../../lib/bullmq/index.js';
import { levelJournal } from '../../lib/journal/index.js';
import { describeWith } from '../support/describe-with.js';
import { findRedis, INSTALL_REDIS, startRedis } from '../support/redis.js';
import { bootHealth } from './support.js';

async function reportWhen(check, isAwaited) {
  for (;;) {
    const report = await check();
    if (isAwaited(report)) return report;
    await setTimeout(20);
  }
}

describe('a journal', () => {
  const directory = mkdtempSync(join(tmpdir(), 'buffer-health-'));
  afterAll(() => rmSync(directory, { recursive: true, force: true }));

  it('turns health down while it cannot be written', async () => {
    const { check, get } = await bootHealth([
      { processor() {}, journal: levelJournal({ directory }) },
    ]);
    const refuse = () => {
      throw new Error('No space left on device');
    };
    const spies = ['_batch', '_chainedBatch'].map((method) =>
      jest.spyOn(ClassicLevel.prototype, method).mockImplementation(refuse),
    );
    try {
      await expect(get().pushAsync(1, { until: 'durable' })).rejects.toThrow();
      expect(await check()).toMatchObject({
        status: 'down',
        message: 'Buffer "default" cannot write its journal.',
        buffers: { default: { journal: { error: expect.any(String) } } },
      });
    } finally {
      for (const spy of spies) spy.mockRestore();
    }
    await reportWhen(check, ({ status }) => status === 'up');
  });
});

describeWith(
  'redis-server',
  findRedis(),
  INSTALL_REDIS,
)('a transport', () => {
  let redis;
  beforeAll(async () => (redis = await startRedis()));
  afterAll(() => redis?.stop());

  it("shows a producer's backlog, and turns health down without its connection", async () => {
    const transport = bullmqTransport({ connection: redis.url, role: 'producer', maxBacklog: 1 });
    const { check, get } = await bootHealth([{ partitions: 1, transport }]);
    expect((await check()).status).toBe('up');

    get().push(1);
    await get().flush();
    expect(await reportWhen(check, ({ status }) => status !== 'up')).toMatchObject({
      status: 'degraded',
      message: 'Buffer "default" has a full transport backlog.',
      buffers: { default: { transport: { connected: true, backlog: 1 } } },
    });

    await redis.kill();
    expect(await reportWhen(check, ({ status }) => status === 'down')).toMatchObject({
      message: expect.stringContaining('has lost its transport connection'),
      buffers: { default: { transport: { connected: false } } },
    });
  });
});
