import type { BufferStats } from '../model/buffer-stats.js';
import { describeError } from '../runtime/describe-error.js';
import type { Engine } from './engine.js';

export function statsOf<T>(engine: Engine<T>): BufferStats {
  const { ledger, partitions, line, journal, transport } = engine;
  const { breaker } = engine.gates;
  // Read first: a breaker may change state as it is asked, and its listeners may write.
  const breakerStats = breaker && { breaker: breaker.state };
  const now = engine.runtime.clock.now();
  const oldest = Math.min(now, ...partitions.all.map((partition) => partition.oldestSince ?? now));
  return {
    name: engine.name,
    type: engine.contents.type,
    state: engine.lifecycle.state,
    written: ledger.written,
    size: ledger.size,
    inFlight: ledger.inFlight,
    processed: ledger.processed,
    merged: ledger.merged,
    removed: ledger.removed,
    dropped: ledger.dropped,
    deadLettered: ledger.deadLettered,
    rejected: ledger.rejected,
    parked: ledger.parked,
    capacity: engine.settings.capacity,
    bytes: ledger.bytes,
    full: !line.leavesRoomFor(1, 1),
    waiters: line.size,
    batches: ledger.batches,
    retries: ledger.retries,
    retrying: engine.retrying.size,
    oldestAgeMs: now - oldest,
    partitions: partitions.all.map((partition) => partition.stats()),
    ...breakerStats,
    ...(journal && {
      journal: {
        replaying: partitions.isReplaying,
        ...(journal.failure && { error: describeError(journal.failure) }),
      },
    }),
    ...(transport && { transport: transport.stats() }),
  };
}
