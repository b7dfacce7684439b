import type { BufferStats, DispenserStats, RingStats } from '../core/index.js';
import { plural } from '../core/runtime/buffer-log.js';
import type { BufferEntry } from '../nest/registry/buffer-entry.js';

const DEFAULT_PROCESSING_TIMEOUT_MS = 60_000;

export type AnyStats = BufferStats | DispenserStats | RingStats;

/** Why a buffer is down, and why it is degraded. Both are empty when all is well. */
export interface Findings {
  readonly down: string[];
  readonly degraded: string[];
}

/** The stats of any kind. Those that only some kinds have are optional. */
type PartialStats = Pick<AnyStats, 'state' | 'size' | 'full'> & Partial<Omit<BufferStats, 'type'>>;

const REPORTED = [
  ...['type', 'state', 'size', 'inFlight', 'capacity', 'oldestAgeMs', 'retrying', 'parked'],
  ...['dropped', 'deadLettered', 'paused', 'breaker', 'journal', 'transport'],
  ...['tuning', 'letters'],
];

export function assess(stats: PartialStats, maxAgeMs: number, isAppClosing: boolean): Findings {
  const {
    state,
    paused,
    groups,
    breaker,
    journal,
    transport,
    oldestAgeMs = 0,
    retrying = 0,
  } = stats;
  const parked = (stats.parked ?? 0) + (transport?.parked ?? 0);
  const isStopping = isAppClosing || state === 'draining' || state === 'stopping';
  // One tenant's dead database is no reason to take the app away from the others, and neither is
  // the backlog that it works off afterwards.
  const isOld = (group: { oldestAgeMs: number }): boolean => group.oldestAgeMs > maxAgeMs;
  const stalled = groups?.top.filter(isOld) ?? [];
  const isGroupStalled =
    stalled.length > 0 && stalled.filter(({ failing }) => !failing).length <= 1;
  // `auto` waits out its sink for as long as it takes, and a restart would only lose the backlog.
  const waiting = stats.tuning && stats.waiting?.[0];
  const { dropped = 0, isNearLimit = false } = stats.letters ?? {};
  return {
    down: those(
      state === 'stopped' ? 'has stopped' : isStopping && 'is stopping',
      stats.full && 'is full',
      oldestAgeMs > maxAgeMs &&
        !paused &&
        waiting === undefined &&
        !isGroupStalled &&
        `is stalled (an item has waited over ${maxAgeMs} ms)`,
      breaker === 'open' && 'has its circuit breaker open',
      journal?.error !== undefined && 'cannot write its journal',
      transport?.connected === false && 'has lost its transport connection',
    ),
    degraded: those(
      paused === true && 'is paused',
      isGroupStalled && !paused && retrying === 0 && 'has a group that is behind',
      retrying > 0 && `is retrying in ${plural(retrying, groups ? 'group' : 'partition')}`,
      waiting !== undefined &&
        `has waited ${Math.round(waiting.forMs / 1000)} s for its sink (${waiting.error})`,
      isNearLimit && `${dropped > 0 ? 'is dropping' : 'will soon drop'} its oldest dead letters`,
      parked > 0 && `has ${plural(parked, 'parked dead letter')}`,
      breaker === 'halfOpen' && 'has its circuit breaker half open',
      transport !== undefined &&
        transport.backlog >= transport.maxBacklog &&
        'has a full transport backlog',
    ),
  };
}

/** An interval and a timeout: by then a working buffer has run, and its attempt has ended. */
export function defaultMaxAgeMs({ options }: BufferEntry, stats: AnyStats): number {
  if (!('partitions' in stats)) return Infinity;
  const intervalMs = Math.max(...stats.partitions.map(({ triggers }) => triggers.intervalMs));
  return Math.ceil(
    intervalMs + Number(options.processingTimeoutMs ?? DEFAULT_PROCESSING_TIMEOUT_MS),
  );
}

/** Why a buffer would refuse a write. One that drops when it is full refuses none. */
export function refusals(stats: PartialStats, overflow: unknown): Findings {
  const { state, full, transport } = stats;
  const drops = overflow === 'dropNewest' || overflow === 'dropOldest';
  const down = those(
    state === 'stopped' ? 'has stopped' : state === 'stopping' && 'is stopping',
    full && !drops && transport?.role !== 'consumer' && 'is full',
  );
  return { down, degraded: [] };
}

/** The stats that a health report shows. */
export function reportedStats(stats: AnyStats): Record<string, unknown> {
  const reported = Object.entries(stats).filter(([key]) => REPORTED.includes(key));
  return Object.fromEntries(
    reported.map(([key, value]) => [key, typeof value === 'number' ? Math.round(value) : value]),
  );
}

function those(...reasons: (string | false)[]): string[] {
  return reasons.filter((reason) => reason !== false);
}
