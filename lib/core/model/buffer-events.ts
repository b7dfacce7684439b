import type { Trigger } from './batch-context.js';
import type { DeadLetter } from './dead-letter.js';

/** What every event holds. */
interface BufferEvent {
  readonly buffer: string;
}

/** An event that may be about one group. */
interface GroupEvent extends BufferEvent {
  /** With `groupBy`. */
  readonly group?: string | number;
}

/** An event about one partition. */
interface PartitionEvent extends BufferEvent {
  readonly partition: number;
}

/** An event about one attempt at one batch. */
export interface ProcessingEvent extends PartitionEvent, GroupEvent {
  /** The batch's `context.id`. */
  readonly id: string;
  readonly attempt: number;
  readonly trigger: Trigger;
  readonly size: number;
}

/** Each event's payload. All are also published on the channel `partitioned-buffer:<event>`. */
export interface BufferEvents {
  /** The buffer has started, once for each partition. */
  'partition:start': PartitionEvent;
  /** The buffer has stopped, once for each partition. */
  'partition:stop': PartitionEvent & {
    /** `'shutdown'` if the app or the script was ending, and `'normal'` for `stop()` alone. */
    readonly reason: 'normal' | 'shutdown';
  };
  /** The processor is about to be called. */
  'processing:start': ProcessingEvent;
  /** An attempt succeeded. */
  'processing:stop': ProcessingEvent & { readonly durationMs: number };
  /** An attempt failed, wholly or in part. */
  'processing:exception': ProcessingEvent & {
    readonly durationMs: number;
    readonly error: unknown;
  };
  /** `size` items were given up. */
  'processing:failed': ProcessingEvent & { readonly error: unknown };
  /** A write was taken. A Dispenser or Ring has no partition. */
  write: GroupEvent & { readonly partition?: number; readonly item: unknown };
  /** An item was dropped for want of room. */
  drop: GroupEvent & {
    readonly partition?: number;
    readonly item: unknown;
    readonly reason: 'dropOldest' | 'dropNewest';
  };
  /** Letters were handed to `onDeadLetter`, or `parked` because it is absent or failed. */
  deadLetter: GroupEvent & {
    readonly partition?: number;
    readonly letters: readonly DeadLetter<unknown>[];
    readonly parked: boolean;
  };
  /** The circuit breaker changed state. */
  breaker: GroupEvent & { readonly state: 'closed' | 'open' | 'halfOpen' };
}

/** The name of an event. */
export type BufferEventName = keyof BufferEvents;

/** A listener. What it throws or rejects with is logged, and harms nothing. */
export type BufferListener<E extends BufferEventName> = (event: BufferEvents[E]) => unknown;

export const EVENT_NAMES: readonly BufferEventName[] = [
  'partition:start',
  'partition:stop',
  'processing:start',
  'processing:stop',
  'processing:exception',
  'processing:failed',
  'write',
  'drop',
  'deadLetter',
  'breaker',
];
