export { BufferOptionsError } from '../flow/errors/buffer-options.error.js';
export { BufferError } from '../flow/errors/buffer.error.js';
export { RateLimitedError } from '../flow/index.js';
export type { BatchBuffer } from './kinds/batch-buffer.js';
export type {
  BufferState,
  BufferStats,
  FlushResult,
  GroupStats,
  LaneWait,
  PartitionStats,
  StopResult,
} from './model/buffer-stats.js';
export { CounterBuffer } from './kinds/counter/counter-buffer.js';
export { MapBuffer } from './kinds/map/map-buffer.js';
export { QueueBuffer } from './kinds/queue/queue-buffer.js';
export type { PushFromOptions, PushFromResult } from './kinds/queue/push-from.js';
export { chunk } from './kinds/chunk.js';
export type { BatchContext, Processor, Trigger } from './model/batch-context.js';
export type { DispenserSubscription } from './kinds/dispenser/dispatcher.js';
export {
  DispenserBuffer,
  type DispenserOptions,
  type DispenserStats,
} from './kinds/dispenser/dispenser-buffer.js';
export {
  BufferAbortedError,
  BufferClosedError,
  BufferFullError,
  BufferInputError,
  BufferNotReadyError,
  BufferTimeoutError,
  ItemNotProcessedError,
  ItemsFailedError,
  ProcessingTimeoutError,
} from './model/errors/errors.js';
export { assertOk, RetryAfterError } from './model/errors/http-errors.js';
export { isDataError } from './model/errors/evidence.js';
export { NonRetryableError, PartialBatchError } from './model/errors/processor-errors.js';
export type { BufferEventName, BufferEvents } from './model/buffer-events.js';
export type { BufferLogger } from './runtime/buffer-log.js';
export type {
  CounterEntry,
  CounterOptions,
  LiveOptions,
  MapEntry,
  MapOptions,
  QueueOptions,
  RetryOptions,
} from './options/buffer-options.js';
export type {
  AsyncWriteOptions,
  FlushOptions,
  GiveUpOptions,
  LetterPageOptions,
  LetterSelection,
  ResultWriteOptions,
  StopOptions,
  WriteOptions,
} from './options/call-options.js';
export type { DeadLetter, DeadLetterHandler, DeadLetterReason } from './model/dead-letter.js';
export type { Version } from './model/key-rules.js';
export type { Codec } from './model/ports/codec.js';
export type { Journal } from './model/ports/journal.js';
export type { Transport, TransportStats } from './model/ports/transport.js';
export type { RingBatch, RingEntry, RingReader } from './kinds/ring/readers.js';
export { RingBuffer, type RingOptions, type RingStats } from './kinds/ring/ring-buffer.js';
