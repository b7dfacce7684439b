export { BufferSetupError } from './buffer-setup.error.js';
export {
  BufferDeadLetter,
  BufferProcessor,
  type HandlerDecorator,
  OnBufferEvent,
} from './decorators/handler.decorators.js';
export { InjectBuffer } from './decorators/inject-buffer.decorator.js';
export type {
  AnyBuffer,
  BufferDefinition,
  BufferOf,
  BufferRef,
  CounterDefinition,
  DispenserDefinition,
  MapDefinition,
  QueueDefinition,
  RingDefinition,
} from './definitions/buffer-definition.js';
export {
  defineCounter,
  defineDispenser,
  defineMap,
  defineQueue,
  defineRing,
} from './definitions/define.js';
export { getBufferToken } from './definitions/identity.js';
export type { BufferAsyncOptions, BufferOptionsFactory } from './module/feature-options.js';
export { PartitionedBufferModule } from './module/partitioned-buffer.module.js';
export type {
  BufferDefaults,
  PartitionedBufferAsyncOptions,
  PartitionedBufferOptions,
  PartitionedBufferOptionsFactory,
} from './module/root-options.js';
export { type AnyBufferEvent, BufferRegistry } from './registry/buffer.registry.js';
export {
  BufferErrorFilter,
  RetryLaterFilter,
  type RetryLaterOptions,
} from './retry-later.filter.js';
export { streamRing } from './stream-ring.js';
