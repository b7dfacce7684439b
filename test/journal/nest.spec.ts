import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { ClassicLevel } from 'classic-level';
import {
  PartitionedBufferHealthIndicator,
  PartitionedBufferHealthModule,
} from '../../lib/health/index.js';
import {
  BufferProcessor,
  defineQueue,
  getBufferToken,
  PartitionedBufferModule,
  QueueBuffer,
} from '../../lib/index.js';
import { levelJournal } from '../../lib/journal/index.js';
import { useScratch } from './support/scratch.js';

const scratch = useScratch();

@Injectable()
class Writer {
  delivered = [];

  @BufferProcessor('views')
  write(batch) {
    this.delivered.push(...batch);
  }
}

async function boot() {
  const journal = levelJournal({ directory: scratch.directory });
  const app = await Test.createTestingModule({
    imports: [
      PartitionedBufferModule.forRoot(),
      PartitionedBufferModule.forFeature(defineQueue({ name: 'views', partitions: 1, journal })),
      PartitionedBufferHealthModule,
    ],
    providers: [Writer],
  }).compile();
  app.useLogger(false);
  await app.init();
  scratch.cleanups.push(() => app.close());
  return { app, views: app.get(getBufferToken('views')) };
}

afterEach(() => jest.restoreAllMocks());

describe('under Nest', () => {
  it('delivers what was pending ahead of new writes, and frees the directory at close', async () => {
    await scratch.write((session) => {
      session.append(0, levelJournal({ directory: scratch.directory }).codec.encode('old'));
    });
    const { app, views } = await boot();
    views.push('new');
    await app.close();
    expect(app.get(Writer).delivered).toEqual(['old', 'new']);
    expect(await scratch.pending()).toEqual([]);
  });

  it('fails the boot when the journal cannot be opened', async () => {
    await scratch.buffer(QueueBuffer).ready();
    await expect(boot()).rejects.toMatchObject({ code: 'BUFFER_JOURNAL_IN_USE' });
  });

  it('is unhealthy from a failed commit until one succeeds', async () => {
    const { app, views } = await boot();
    const health = await app.resolve(PartitionedBufferHealthIndicator);
    const status = async () => (await health.isHealthy('buffers')).buffers.status;
    const batch = jest.spyOn(ClassicLevel.prototype, 'batch').mockRejectedValue(new Error('EIO'));
    await expect(views.pushAsync('a', { until: 'durable' })).rejects.toThrow('EIO');
    expect(await status()).toBe('down');
    batch.mockRestore();
    await views.pushAsync('b', { until: 'durable' });
    expect(await status()).toBe('up');
  });
});
