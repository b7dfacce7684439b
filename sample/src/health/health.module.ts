import { Module } from '@nestjs/common';
import { TerminusModule } from '@nestjs/terminus';
import { PartitionedBufferHealthModule } from 'nestjs-partitioned-buffer/health';
import { HealthController } from './health.controller.js';

@Module({
  // The live page asks twice a second, and Terminus would log each failed check.
  imports: [TerminusModule.forRoot({ logger: false }), PartitionedBufferHealthModule],
  controllers: [HealthController],
})
export class HealthModule {}
