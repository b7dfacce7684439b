export { RingBuffer } from './ring-buffer.js';
export type { RingOptions, RingReaderOptions, RingWriteOptions } from './ring-options.js';
export type { RingReader } from './ring-reader.js';
export type { RingStats } from './ring-stats.js';
export type { RingBatch, RingEntry } from './slots.js';
