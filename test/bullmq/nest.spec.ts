import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { bullmqTransport } from '../../lib/bullmq/index.js';
import {
  PartitionedBufferHealthIndicator,
  PartitionedBufferHealthModule,
} from '../../lib/health/index.js';
import {
  BufferProcessor,
  defineQueue,
  getBufferToken,
  PartitionedBufferModule,
} from '../../lib/index.js';
import { describeWithRedis, eventually, useRedis } from './support/harness.js';

@Injectable()
class ViewWriter {
  stored = [];

  @BufferProcessor('views')
  write(batch) {
    this.stored.push(...batch);
  }
}

describeWithRedis('the transport in a Nest app', () => {
  const world = useRedis();

  async function boot(role, partitions = 2) {
    const transport = bullmqTransport({ connection: world.redis.url, role });
    const views = defineQueue({ name: 'views', partitions, partitionKey: 'user', transport });
    const app = await Test.createTestingModule({
      imports: [
        PartitionedBufferModule.forRoot(),
        PartitionedBufferModule.forFeature(views),
        PartitionedBufferHealthModule,
      ],
      providers: role === 'producer' ? [] : [ViewWriter],
    })
      .setLogger({ ...world.logger, log() {} })
      .compile();
    world.later(() => app.close().catch(() => undefined));
    return app.init();
  }

  it("takes what an app without a processor held at shutdown to another app's", async () => {
    const api = await boot('producer');
    api.get(getBufferToken('views')).pushAll([1, 2, 3]);
    await api.close();
    const worker = await boot('consumer');
    await eventually(() => expect(worker.get(ViewWriter).stored).toEqual([1, 2, 3]));
  });

  it('fails the boot of an app that disagrees on partitions', async () => {
    await boot('producer');
    await expect(boot('both', 3)).rejects.toThrow(/partitions: 3.*partitions: 2/);
  });

  it('shows the backlog and the connection in health', async () => {
    const api = await boot('producer');
    const health = () => api.get(PartitionedBufferHealthIndicator).isHealthy('buffers').buffers;
    await api.get(getBufferToken('views')).pushAsync(1, { until: 'durable' });
    expect(health().status).toBe('up');
    expect(JSON.stringify(health())).toContain('"connected":true,"backlog":1');
    await world.redis.kill();
    await eventually(() => health().status === 'down');
  });
});
