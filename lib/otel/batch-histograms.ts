import type { Attributes, Meter } from '@opentelemetry/api';
import type { BufferEvents } from '../core/index.js';
import { attributesOf, type ObservableBuffer } from './observable-buffer.js';

// The SDK's own buckets suit milliseconds, and would put nearly every duration in the first.
const DURATION_BUCKETS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];
const SIZE_BUCKETS = [1, 2, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 50_000];

/** Records the size and duration of each attempt. Returns the functions that end that. */
export function measureAttempts(
  meter: Meter,
  buffers: readonly ObservableBuffer[],
): (() => void)[] {
  const sizes = meter.createHistogram('partitioned_buffer.batch.size', {
    description: 'Items in one call of the processor.',
    unit: '{item}',
    advice: { explicitBucketBoundaries: SIZE_BUCKETS },
  });
  const durations = meter.createHistogram('partitioned_buffer.batch.duration', {
    description: 'Duration of one call of the processor.',
    unit: 's',
    advice: { explicitBucketBoundaries: DURATION_BUCKETS },
  });

  const recorder = (buffer: ObservableBuffer, outcome: 'success' | 'failure') => {
    const attributes: Attributes = {
      ...attributesOf(buffer),
      'partitioned_buffer.outcome': outcome,
    };
    return ({ size, durationMs }: BufferEvents['processing:stop']): void => {
      sizes.record(size, attributes);
      durations.record(durationMs / 1000, attributes);
    };
  };
  return buffers.flatMap((buffer) => [
    buffer.on('processing:stop', recorder(buffer, 'success')),
    buffer.on('processing:exception', recorder(buffer, 'failure')),
  ]);
}
