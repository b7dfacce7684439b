import type { Attributes } from '@opentelemetry/api';
import type { BufferStats, RingStats } from '../core/index.js';

/** The stats of any kind. */
type PartialStats = Partial<Omit<BufferStats, 'type'> & Pick<RingStats, 'consumed'>>;

/** One series of each buffer. A buffer that lacks the figure has no such series. */
export type Reading = readonly [
  name: string,
  unit: string,
  description: string,
  read: (stats: PartialStats) => number | boolean | undefined,
  attributes?: Attributes,
];

const ITEMS = '{item}';
const BATCHES = '{batch}';
// The unit of a 0 or 1, whose sum counts buffers. Prometheus may add `_ratio` for the unit "1".
const BUFFERS = '{buffer}';

/**
 * The first four add up over instances, which would make them up-down counters. They were released
 * as gauges, and a change of kind would break the queries that read them.
 */
export const GAUGES: readonly Reading[] = [
  ['size', ITEMS, 'Items that wait.', (s) => s.size],
  ['in_flight', ITEMS, 'Items taken for processing, with no outcome yet.', (s) => s.inFlight],
  ['parked', ITEMS, 'Dead letters that the buffer holds.', (s) => s.parked],
  ['capacity', ITEMS, 'The most items that the buffer holds.', (s) => s.capacity],
  ['oldest_age', 's', 'Age of the oldest item without an outcome.', (s) => seconds(s.oldestAgeMs)],
  ['transport.backlog', BATCHES, 'Batches in the transport.', (s) => s.transport?.backlog],
  ['transport.limit', BATCHES, 'The largest backlog allowed.', (s) => s.transport?.maxBacklog],
  ['transport.parked', ITEMS, 'Dead letters in the transport.', (s) => s.transport?.parked],
  ['tuning.batch_size', ITEMS, 'The batch size that auto uses.', (s) => s.tuning?.batchSize],
  [
    'tuning.pace',
    's',
    'The time that auto leaves between calls.',
    (s) => seconds(s.tuning?.paceMs),
  ],
];

export const COUNTERS: readonly Reading[] = [
  ['written', ITEMS, 'Items whose write was not refused.', (s) => s.written],
  ['rejected', ITEMS, 'Items whose write was refused.', (s) => s.rejected],
  ['processed', ITEMS, 'Items that were delivered.', (s) => s.processed],
  ['consumed', ITEMS, 'Events of a Ring that every reader has read.', (s) => s.consumed],
  ['merged', ITEMS, 'Writes folded into another, or ignored as stale.', (s) => s.merged],
  ['removed', ITEMS, 'Items taken out by delete or clear.', (s) => s.removed],
  ['dropped', ITEMS, 'Items dropped for want of room.', (s) => s.dropped],
  ['dead_lettered', ITEMS, 'Items that were given up.', (s) => s.deadLettered],
  ['letters.dropped', ITEMS, 'Parked letters that auto dropped.', (s) => s.letters?.dropped],
  ['retries', '{attempt}', 'Attempts that repeated a failed one.', (s) => s.retries],
];

export const UP_DOWN_COUNTERS: readonly Reading[] = [
  ['group.count', '{group}', 'Groups that have work to do.', (s) => s.groups?.count],
  [
    'journal.unread',
    ITEMS,
    'Items of earlier starts that are still on disk.',
    ({ journal }) => journal && (journal.unread ?? journal.spilled ?? 0),
  ],
  ['journal.replaying', BUFFERS, '1 while the journal is replayed.', (s) => s.journal?.replaying],
  [
    'journal.failing',
    BUFFERS,
    '1 while the journal cannot be written.',
    ({ journal }) => journal && journal.error !== undefined,
  ],
  ['transport.connected', BUFFERS, '1 while it is connected.', (s) => s.transport?.connected],
  breakerIn('closed', 'closed'),
  breakerIn('open', 'open'),
  breakerIn('halfOpen', 'half_open'),
];

/** Up-down counters that most buffers never move. Each begins when it is first seen above 0. */
export const OCCASIONAL: readonly Reading[] = [
  ['paused', BUFFERS, '1 while the buffer is paused.', (s) => s.paused ?? false],
  ['retrying', BATCHES, 'Batches that have failed and will be tried again.', (s) => s.retrying],
  ['waiter.count', '{write}', 'Awaitable writes that wait for room.', (s) => s.waiters],
  ['memory.usage', 'By', 'Size of all that the buffer holds, by sizeOf.', (s) => s.bytes],
];

// Every state has a series at all times, since the SDK repeats the last value of one that is left out.
function breakerIn(state: BufferStats['breaker'], value: string): Reading {
  return [
    'breaker.status',
    BUFFERS,
    '1 for the state that the circuit breaker is in, and 0 for the others.',
    ({ breaker }) => breaker && breaker === state,
    { 'partitioned_buffer.breaker.state': value },
  ];
}

function seconds(ms: number | undefined): number | undefined {
  return ms === undefined ? undefined : ms / 1000;
}
