export { BufferOptionsError } from '../flow/errors/buffer-options.error.js';
export { BufferError } from '../flow/errors/buffer.error.js';
export { RateLimitedError } from '../flow/index.js';
export type { BatchBuffer } from './buffers/batch-buffer.js';
export type {
  BufferState,
  BufferStats,
  FlushResult,
  PartitionStats,
  StopResult,
} from './buffers/buffer-stats.js';
export { CounterBuffer } from './buffers/counter-buffer.js';
export { MapBuffer } from './buffers/map-buffer.js';
export { QueueBuffer } from './buffers/queue-buffer.js';
export { chunk } from './chunk/chunk.js';
export type { BatchContext, Processor, Trigger } from './deliver/batch-context.js';
export { DispenserBuffer } from './dispenser/dispenser-buffer.js';
export type { DispenserOptions } from './dispenser/dispenser-options.js';
export type { DispenserStats } from './dispenser/dispenser-stats.js';
export type { DispenserSubscription } from './dispenser/subscriber.js';
export {
  BufferAbortedError,
  BufferClosedError,
  BufferFullError,
  BufferInputError,
  BufferNotReadyError,
  BufferTimeoutError,
  ItemNotProcessedError,
  ProcessingTimeoutError,
} from './errors/errors.js';
export { NonRetryableError, PartialBatchError } from './errors/processor-errors.js';
export type { BufferEventName, BufferEvents } from './events/buffer-events.js';
export type { BufferLogger } from './logging/buffer-log.js';
export type {
  CounterEntry,
  CounterOptions,
  LiveOptions,
  MapEntry,
  MapOptions,
  QueueOptions,
  RetryOptions,
  Version,
} from './options/buffer-options.js';
export type {
  AsyncWriteOptions,
  FlushOptions,
  StopOptions,
  WriteOptions,
} from './options/call-options.js';
export type { DeadLetter, DeadLetterHandler, DeadLetterReason } from './outcome/dead-letter.js';
export type { Codec } from './ports/codec.js';
export type { Journal } from './ports/journal.js';
export type { Transport, TransportStats } from './ports/transport.js';
export { RingBuffer } from './ring/ring-buffer.js';
export type { RingOptions } from './ring/ring-options.js';
export type { RingReader } from './ring/ring-reader.js';
export type { RingStats } from './ring/ring-stats.js';
export type { RingBatch, RingEntry } from './ring/slots.js';
