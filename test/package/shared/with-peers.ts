import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ScheduleModule, SchedulerRegistry } from '@nestjs/schedule';
import { BufferRegistry, defineQueue, PartitionedBufferModule } from 'nestjs-partitioned-buffer';
import { bullmqTransport } from 'nestjs-partitioned-buffer/bullmq';
import {
  PartitionedBufferHealthIndicator,
  PartitionedBufferHealthModule,
} from 'nestjs-partitioned-buffer/health';
import { levelJournal } from 'nestjs-partitioned-buffer/journal';
import { instrumentBuffers } from 'nestjs-partitioned-buffer/otel';
import { deepStrictEqual } from 'node:assert';

/** Uses each entry point that needs an optional peer. */
export async function usePeers() {
  const stored: Date[] = [];
  const Dates = defineQueue<Date>({
    flushOn: { cron: '0 0 1 1 *' },
    journal: levelJournal({ directory: 'journal' }),
    processor: (batch) => stored.push(...batch),
  });

  @Module({
    imports: [
      ScheduleModule.forRoot(),
      PartitionedBufferModule.forRoot({ buffers: [Dates] }),
      PartitionedBufferHealthModule,
    ],
  })
  class PeersModule {}

  const app = await NestFactory.createApplicationContext(PeersModule, { logger: ['error'] });
  const registry = app.get(BufferRegistry);
  instrumentBuffers(registry.list());
  await registry.get(Dates).pushAsync(new Date(5), { until: 'durable' });
  const health = await app.get(PartitionedBufferHealthIndicator).isHealthy('buffers');
  deepStrictEqual(health.buffers.status, 'up');
  deepStrictEqual(app.get(SchedulerRegistry).getCronJobs().size, 1);
  await app.close();
  // Making a transport connects to nothing.
  deepStrictEqual(bullmqTransport({ connection: { path: 'unused.sock' } }).role, 'both');
  return stored.map(Number);
}
