import { Module } from '@nestjs/common';
import { PartitionedBufferModule } from 'nestjs-partitioned-buffer';
import { config } from './config.js';
import { DemoModule } from './demo/demo.module.js';
import { HealthModule } from './health/health.module.js';
import { LiveModule } from './live/live.module.js';
import { ViewsModule } from './views/views.module.js';

@Module({
  imports: [
    // Its event streams never end by themselves, so a shutdown need not wait long for them.
    PartitionedBufferModule.forRoot({ streamGraceMs: 500 }),
    ViewsModule,
    HealthModule,
    LiveModule,
    ...(config.demoMode ? [DemoModule] : []),
  ],
})
export class AppModule {}
