import { Module } from '@nestjs/common';
import { PartitionedBufferModule } from 'nestjs-partitioned-buffer';
import { DatabaseModule } from '../database/database.module.js';
import { Events, LatestPages, PageTotals, Recent } from './buffers.js';
import { EventsController } from './events.controller.js';
import { RecentController } from './recent.controller.js';
import { ViewTracker } from './view-tracker.js';
import { ViewWriter } from './view-writer.js';

@Module({
  imports: [
    DatabaseModule,
    PartitionedBufferModule.forFeature([Events, LatestPages, PageTotals, Recent]),
  ],
  controllers: [EventsController, RecentController],
  providers: [ViewTracker, ViewWriter],
  exports: [ViewTracker],
})
export class ViewsModule {}
