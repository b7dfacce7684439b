import type { Numeric } from '../flow/index.js';
import type { BufferRef } from '../nest/index.js';

/** The options of `isHealthy`. */
export interface BufferHealthOptions {
  /** Which buffers to check, by name or definition. Default: all. */
  buffers?: readonly BufferRef[];
  /**
   * A buffer is stalled when an item has had no outcome for longer than this; `Infinity`: never.
   * Default: its `processingIntervalMs` plus its `processingTimeoutMs`, and none for a Dispenser.
   */
  maxAgeMs?: Numeric;
}

/** The options of `checkSize`. */
export interface BufferSizeOptions {
  /** By name or definition. Default `'default'`. */
  buffer?: BufferRef;
  /** The most items, waiting and in flight, that still count as up. */
  maxSize: Numeric;
}
