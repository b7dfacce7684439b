export type { BufferHealthOptions, BufferSizeOptions } from './health-options.js';
export { PartitionedBufferHealthModule } from './partitioned-buffer-health.module.js';
export { PartitionedBufferHealthIndicator } from './partitioned-buffer.health.js';
