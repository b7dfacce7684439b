import type { BatchObservableResult, Meter, Observable } from '@opentelemetry/api';
import type { BufferStats, RingStats } from '../core/index.js';
import { attributesOf, type ObservableBuffer } from './observable-buffer.js';

/** The stats of any kind. A figure that a kind lacks gives no series. */
type Figures = Partial<Omit<BufferStats, 'type'> & Pick<RingStats, 'consumed'>>;

type Reading = readonly [
  name: string,
  unit: string,
  description: string,
  read: (stats: Figures) => number | undefined,
];

const ITEMS = '{item}';

const GAUGES: readonly Reading[] = [
  ['size', ITEMS, 'Items that wait.', (s) => s.size],
  ['in_flight', ITEMS, 'Items taken for processing, with no outcome yet.', (s) => s.inFlight],
  ['parked', ITEMS, 'Dead letters that the buffer holds.', (s) => s.parked],
  ['capacity', ITEMS, 'The most items that the buffer holds.', (s) => s.capacity],
  ['oldest_age', 's', 'Age of the oldest item without an outcome.', (s) => seconds(s.oldestAgeMs)],
  ['transport.backlog', '{batch}', 'Batches in the transport.', (s) => s.transport?.backlog],
  ['transport.parked', ITEMS, 'Dead letters in the transport.', (s) => s.transport?.parked],
];

const COUNTERS: readonly Reading[] = [
  ['written', ITEMS, 'Items whose write was not refused.', (s) => s.written],
  ['rejected', ITEMS, 'Items whose write was refused.', (s) => s.rejected],
  ['processed', ITEMS, 'Items that were delivered.', (s) => s.processed],
  ['consumed', ITEMS, 'Events of a Ring that every reader has read.', (s) => s.consumed],
  ['merged', ITEMS, 'Writes folded into another, or ignored as stale.', (s) => s.merged],
  ['removed', ITEMS, 'Items taken out by delete or clear.', (s) => s.removed],
  ['dropped', ITEMS, 'Items dropped for want of room.', (s) => s.dropped],
  ['dead_lettered', ITEMS, 'Items that were given up.', (s) => s.deadLettered],
  ['retries', '{attempt}', 'Attempts that repeated a failed one.', (s) => s.retries],
];

/** Reads each buffer's `stats()` once for each collection, so that its figures add up. */
export function observeStats(meter: Meter, buffers: readonly ObservableBuffer[]): () => void {
  const readers = new Map<Observable, Reading[3]>();
  const add = (
    create: 'createObservableGauge' | 'createObservableCounter',
    all: typeof GAUGES,
  ): void => {
    for (const [name, unit, description, read] of all) {
      readers.set(meter[create](`partitioned_buffer.${name}`, { unit, description }), read);
    }
  };
  add('createObservableGauge', GAUGES);
  add('createObservableCounter', COUNTERS);

  const collect = (result: BatchObservableResult): void => {
    for (const buffer of buffers) {
      const stats = buffer.stats();
      const attributes = attributesOf(buffer);
      for (const [instrument, read] of readers) {
        const value = read(stats);
        if (value !== undefined) result.observe(instrument, value, attributes);
      }
    }
  };
  const instruments = [...readers.keys()];
  meter.addBatchObservableCallback(collect, instruments);
  return () => meter.removeBatchObservableCallback(collect, instruments);
}

function seconds(ms: number | undefined): number | undefined {
  return ms === undefined ? undefined : ms / 1000;
}
