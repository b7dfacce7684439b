/**
 * Why an item was given up: its last attempt failed, its error was not retryable, it was left at
 * the stop deadline, or it came from a transport and could not be decoded.
 */
export type DeadLetterReason = 'exhausted' | 'nonRetryable' | 'shutdown' | 'undecodable';

/** An item that will not be delivered unless it is redriven. */
export interface DeadLetter<T> {
  readonly item: T;
  readonly error: unknown;
  /** Attempts made at its last batch; 0 if it never reached the processor. */
  readonly attempts: number;
  readonly partition: number;
  /** With `groupBy`. */
  readonly group?: string | number;
  readonly reason: DeadLetterReason;
  /** The `context.id` of its batch. Absent if it never was in one. */
  readonly batchId?: string;
  /** Set by `deadLetters()` alone. It is the same after a restart, and on every instance. */
  readonly id?: string;
  /** Set by `deadLetters()` alone: when it was parked, in milliseconds since 1970, if known. */
  readonly at?: number;
}

/** Takes over dead letters. If it throws or outlasts `processingTimeoutMs`, they are parked. */
export type DeadLetterHandler<T> = (letters: DeadLetter<T>[]) => unknown;
