import { createClient } from '@clickhouse/client';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ScheduleModule, SchedulerRegistry } from '@nestjs/schedule';
import { MongoClient } from 'mongodb';
import mongoose from 'mongoose';
import { BufferRegistry, defineQueue, PartitionedBufferModule } from 'nestjs-partitioned-buffer';
import { bullmqTransport } from 'nestjs-partitioned-buffer/bullmq';
import { clickhouseTable } from 'nestjs-partitioned-buffer/clickhouse';
import {
  PartitionedBufferHealthIndicator,
  PartitionedBufferHealthModule,
} from 'nestjs-partitioned-buffer/health';
import { levelJournal } from 'nestjs-partitioned-buffer/journal';
import { mongoCollection } from 'nestjs-partitioned-buffer/mongodb';
import { instrumentBuffers } from 'nestjs-partitioned-buffer/otel';
import { deepStrictEqual, rejects } from 'node:assert';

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
  await useSinks();
  return stored.map(Number);
}

/** A write without a context is refused before anything connects. */
async function useSinks() {
  const collection = new MongoClient('mongodb://127.0.0.1')
    .db('app')
    .collection<{ n: number }>('rows');
  const schema = new mongoose.Schema({ n: Number }, { autoCreate: false, autoIndex: false });
  const sinks = [
    clickhouseTable({ client: createClient(), table: 'rows' }),
    mongoCollection({ collection }),
  ];
  for (const sink of sinks) {
    await rejects(sink.insert([{ n: 1 }], { id: '' }), { code: 'BUFFER_INVALID_OPTIONS' });
  }
  const model = mongoose.model('Row', schema);
  deepStrictEqual(typeof mongoCollection({ collection: model }).add, 'function');
}
