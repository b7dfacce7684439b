import { Controller, Get } from '@nestjs/common';
import { HealthCheck, type HealthCheckResult, HealthCheckService } from '@nestjs/terminus';
import { PartitionedBufferHealthIndicator } from 'nestjs-partitioned-buffer/health';
import { config } from '../config.js';
import { Events } from '../views/buffers.js';

const MAX_BACKLOG = Math.floor(config.capacity * 0.8);

@Controller('health')
export class HealthController {
  constructor(
    private readonly health: HealthCheckService,
    private readonly buffers: PartitionedBufferHealthIndicator,
  ) {}

  @Get()
  @HealthCheck()
  check(): Promise<HealthCheckResult> {
    return this.health.check([
      () => this.buffers.isHealthy('buffers'),
      () => this.buffers.checkSize('backlog', { buffer: Events, maxSize: MAX_BACKLOG }),
    ]);
  }

  @Get('ready')
  @HealthCheck()
  ready(): Promise<HealthCheckResult> {
    return this.health.check([() => this.buffers.isAccepting('buffers')]);
  }
}
