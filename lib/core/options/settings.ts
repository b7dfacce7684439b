import { availableParallelism } from 'node:os';
import { BufferOptionsError } from '../../flow/errors/buffer-options.error.js';
import { type Checked, checkOptions } from '../../flow/options/check-options.js';
import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import type { Overflow } from './buffer-options.js';
import { type batchBufferChecks, liveChecks } from './option-checks.js';

/** The options as the user gave them, once checked. */
export type GivenOptions = Checked<typeof batchBufferChecks>;

export interface RetrySettings {
  readonly attempts: number;
  readonly initialDelayMs: number;
  readonly maxDelayMs: number;
  readonly isRetryable?: (error: unknown) => boolean;
  readonly isolate: boolean;
  readonly awaitAborted: boolean;
}

/** The limits in force, with defaults filled in. One that is off is `Infinity`. */
export class Settings {
  readonly partitions: number;
  readonly intervalMs: number;
  readonly batchSize: number;
  readonly batchBytes: number;
  readonly timeoutMs: number;
  readonly flushSize: number;
  readonly flushBytes: number;
  readonly idleMs: number;
  readonly jitterSize: number;
  readonly jitterMs: number;
  readonly capacity: number;
  readonly capacityBytes: number;
  readonly maxWaiters: number;
  readonly overflow: Overflow;
  readonly retry: RetrySettings;
  readonly measuresBytes: boolean;

  constructor(
    private readonly owner: string,
    private readonly given: GivenOptions,
  ) {
    this.partitions = given.partitions ?? Math.min(availableParallelism(), 1024);
    this.intervalMs = given.processingIntervalMs ?? 5000;
    this.flushSize = given.flushOn?.size ?? Infinity;
    this.flushBytes = given.flushOn?.bytes ?? Infinity;
    this.idleMs = given.flushOn?.idleMs ?? Infinity;
    this.batchSize = given.processingBatchSize ?? (this.flushSize < Infinity ? this.flushSize : 10);
    this.batchBytes = given.processingBatchBytes ?? Infinity;
    this.timeoutMs = given.processingTimeoutMs ?? 60_000;
    this.jitterSize = given.jitter?.size ?? 0;
    this.jitterMs = given.jitter?.intervalMs ?? 0;
    this.capacity = given.capacity ?? 1_000_000;
    this.capacityBytes = given.capacityBytes ?? Infinity;
    this.maxWaiters = given.maxWaiters ?? 10_000;
    this.overflow = given.overflow ?? 'reject';
    this.retry = {
      attempts: 10,
      initialDelayMs: Math.min(100, given.retry?.maxDelayMs ?? Infinity),
      maxDelayMs: Math.max(30_000, given.retry?.initialDelayMs ?? 0),
      isolate: false,
      awaitAborted: false,
      ...given.retry,
    };
    this.measuresBytes = Math.min(this.batchBytes, this.flushBytes, this.capacityBytes) < Infinity;
    this.refuseContradictions();
  }

  /** New settings with the live options changed. It throws rather than apply a part. */
  update(options: unknown): Settings {
    const { given } = this;
    const changes = checkOptions(this.owner, options, liveChecks);
    return new Settings(this.owner, {
      ...given,
      ...changes,
      flushOn: { ...given.flushOn, ...changes.flushOn },
      jitter: { ...given.jitter, ...changes.jitter },
    });
  }

  private refuseContradictions(): void {
    const { flushSize, flushBytes, intervalMs, jitterSize, jitterMs, retry } = this;
    const { partitions, journal, transport } = this.given;
    const refuse = (option: string, rule: string, value: unknown): never => {
      throw new BufferOptionsError(this.owner, option, rule, value);
    };
    if (flushSize < Infinity && flushSize > this.capacity) {
      refuse('flushOn.size', `must not exceed capacity (${this.capacity})`, flushSize);
    }
    if (flushBytes < Infinity && flushBytes > this.capacityBytes) {
      refuse('flushOn.bytes', `must not exceed capacityBytes (${this.capacityBytes})`, flushBytes);
    }
    if (jitterSize > 0 && flushSize === Infinity) {
      refuse('jitter.size', 'needs a flushOn.size to add to', jitterSize);
    }
    if (jitterMs > 0 && intervalMs + jitterMs > MAX_TIMER_MS) {
      const rule = `plus processingIntervalMs (${intervalMs}) must not exceed ${MAX_TIMER_MS}`;
      refuse('jitter.intervalMs', rule, jitterMs);
    }
    if (retry.initialDelayMs > retry.maxDelayMs) {
      const rule = `must not exceed retry.maxDelayMs (${retry.maxDelayMs})`;
      refuse('retry.initialDelayMs', rule, retry.initialDelayMs);
    }
    if (transport !== undefined && partitions === undefined) {
      refuse('partitions', 'is required with a transport, so that all instances agree', partitions);
    }
    if (transport !== undefined && journal !== undefined && transport.codec !== journal.codec) {
      refuse('transport', 'must have the same codec as the journal', transport);
    }
  }
}
