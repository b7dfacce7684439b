import type { Clock } from '../../../flow/clock/clock.js';

/** The line for `count` occurrences of one topic. It must not hold an item's content. */
export type Summary = (count: number) => string;

/** A buffer's log, which sums the occurrences of a topic into few lines. */
export interface Log {
  warn(topic: string, summary: Summary, count?: number): void;
  error(topic: string, summary: Summary, count?: number): void;
}

/** What a journal or a transport is told about the buffer it serves. */
export interface AdapterHost {
  readonly buffer: string;
  readonly type: 'queue' | 'map' | 'counter';
  readonly partitions: number;
  readonly clock: Clock;
  readonly log: Log;
}
