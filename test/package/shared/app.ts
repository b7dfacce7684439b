import { Injectable, Module } from '@nestjs/common';
import {
  BufferProcessor,
  defineQueue,
  InjectBuffer,
  PartitionedBufferModule,
  QueueBuffer,
} from 'nestjs-partitioned-buffer';

export const Views = defineQueue<number>({ name: 'views', partitions: 1, processingBatchSize: 2 });

@Injectable()
export class Database {
  readonly log: string[] = [];

  async insert(rows: number[]) {
    await new Promise(setImmediate);
    this.log.push(`insert ${rows.join()}`);
  }

  onModuleDestroy() {
    this.log.push('close');
  }
}

@Injectable()
export class Tracker {
  constructor(
    @InjectBuffer(Views) readonly views: QueueBuffer<number>,
    private readonly db: Database,
  ) {}

  @BufferProcessor(Views)
  write(batch: number[]) {
    return this.db.insert(batch);
  }
}

@Module({
  imports: [PartitionedBufferModule.forRoot(), PartitionedBufferModule.forFeature(Views)],
  providers: [Database, Tracker],
})
export class AppModule {}
