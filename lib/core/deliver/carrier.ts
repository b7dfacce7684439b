import type { DeadLetterReason } from '../model/dead-letter.js';
import type { Batch } from '../model/batch.js';

/** Takes one partition's batches, one at a time, to the processor or to a transport. */
export interface Carrier<T> {
  /** Resolves true once every item has an outcome, or false if the rest is left for `abandon`. */
  deliver(batch: Batch<T>): Promise<boolean>;
  /** No batch follows for now. */
  rest(): void;
  /** Stops for good, and returns in order what has no outcome. */
  abandon(reason: Error): Batch<T>[];
}

/** Who is told what becomes of a batch. */
export interface Bookkeeper<T> {
  /** Whether a batch that is out of attempts is better left undelivered than dead-lettered. */
  readonly keepsUndelivered: boolean;
  /** A failed batch has just been divided into these. */
  divided(batches: readonly Batch<T>[]): void;
  /** What has to be waited for before the batch leaves the buffer, if anything. */
  prepare(batch: Batch<T>, halt: { readonly signal: AbortSignal }): Promise<void> | undefined;
  /** `returned` is absent when the call failed for other items. */
  processed(batch: Batch<T>, returned?: { readonly value: unknown }): void;
  failed(batch: Batch<T>, reason: DeadLetterReason): Promise<void>;
}
