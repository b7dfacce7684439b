import { NestFactory } from '@nestjs/core';
import 'nestjs-partitioned-buffer/clickhouse';
import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import { TokenBucketRateLimiter } from 'nestjs-partitioned-buffer/flow';
import 'nestjs-partitioned-buffer/mongodb';
import 'nestjs-partitioned-buffer/testing';
import { deepStrictEqual, ok } from 'node:assert';
import { createRequire } from 'node:module';
import { AppModule, Database, Tracker } from './app.js';

const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
const { views } = app.get(Tracker);
const { log } = app.get(Database);
views.pushAll([1, 2, 3]);
await app.close();
deepStrictEqual(log, ['insert 1,2', 'insert 3', 'close']);

ok(views instanceof QueueBuffer);
ok(views instanceof createRequire(import.meta.url)('nestjs-partitioned-buffer').QueueBuffer);

const delivered: number[] = [];
{
  await using buffer = new QueueBuffer<number>({
    rateLimit: new TokenBucketRateLimiter({ capacity: 1, refillIntervalMs: 1 }),
    processor: (batch) => delivered.push(...batch),
  });
  buffer.push(4);
}
deepStrictEqual(delivered, [4]);
console.log('Nest 12, ESM, no optional peer: ok');
