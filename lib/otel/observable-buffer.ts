import type { Attributes } from '@opentelemetry/api';
import type {
  BufferEventName,
  BufferEvents,
  BufferStats,
  DispenserStats,
  RingStats,
} from '../core/index.js';

/** A buffer of any kind, whatever its items are. */
export interface ObservableBuffer {
  readonly name: string;
  readonly type: string;
  stats(): BufferStats | DispenserStats | RingStats;
  on<E extends BufferEventName>(event: E, listener: (event: BufferEvents[E]) => void): () => void;
}

/** What tells one buffer's series and spans from another's. Keys would have no bound. */
export function attributesOf({ name, type }: ObservableBuffer): Attributes {
  return { 'partitioned_buffer.name': name, 'partitioned_buffer.type': type };
}
