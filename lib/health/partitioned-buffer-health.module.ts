import { Module } from '@nestjs/common';
import { PartitionedBufferHealthIndicator } from './partitioned-buffer.health.js';
import { HealthIndicatorService } from './terminus.js';

/** Provides `PartitionedBufferHealthIndicator`. Import it beside `TerminusModule`. */
@Module({
  // Importing TerminusModule here would add a second one beside an app's TerminusModule.forRoot().
  providers: [HealthIndicatorService, PartitionedBufferHealthIndicator],
  exports: [PartitionedBufferHealthIndicator],
})
export class PartitionedBufferHealthModule {}
