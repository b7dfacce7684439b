import { Test } from '@nestjs/testing';
import 'nestjs-partitioned-buffer/clickhouse';
import { QueueBuffer } from 'nestjs-partitioned-buffer/core';
import 'nestjs-partitioned-buffer/mongodb';
import 'nestjs-partitioned-buffer/testing';
import { AppModule, Database, Tracker } from './app';

it('delivers what is buffered before the database closes', async () => {
  const app = await (await Test.createTestingModule({ imports: [AppModule] }).compile()).init();
  const { views } = app.get(Tracker);
  const { log } = app.get(Database);
  expect(views).toBeInstanceOf(QueueBuffer);
  views.pushAll([1, 2, 3]);
  await app.close();
  expect(log).toEqual(['insert 1,2', 'insert 3', 'close']);
});
