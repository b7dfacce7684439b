import { availableParallelism } from 'node:os';
import { BufferOptionsError } from '../../flow/errors/buffer-options.error.js';
import { type Checked, checkOptions } from '../../flow/options/check-options.js';
import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import { label } from '../model/errors/errors.js';
import type { AdapterHost } from '../model/ports/adapter-host.js';
import type { Codec } from '../model/ports/codec.js';
import {
  type AdmissionSettings,
  liveChecks,
  type mapChecks,
  type queueChecks,
} from './option-checks.js';

/** What a test's buffer does as the real one would, though it has one partition and no adapters. */
export interface StandIn {
  readonly routes: boolean;
  readonly codec: Codec | undefined;
}

/** The options as the user gave them, once checked. */
export type GivenOptions = Checked<typeof mapChecks & typeof queueChecks> & {
  readonly standIn?: StandIn;
};

export interface RetrySettings {
  readonly attempts: number;
  readonly initialDelayMs: number;
  readonly maxDelayMs: number;
  readonly isRetryable?: (error: unknown) => boolean;
  readonly isolate: boolean;
  readonly awaitAborted: boolean;
  readonly autoRedrive: boolean;
}

/** The limits in force, with defaults filled in. One that is off is `Infinity`. */
export class Settings {
  readonly partitions = this.given.partitions ?? Math.min(availableParallelism(), 1024);
  readonly intervalMs = this.given.processingIntervalMs ?? 5000;
  readonly flushSize = this.given.flushOn?.size ?? Infinity;
  readonly flushBytes = this.given.flushOn?.bytes ?? Infinity;
  readonly idleMs = this.given.flushOn?.idleMs ?? Infinity;
  readonly batchSize =
    this.given.processingBatchSize ?? (this.flushSize < Infinity ? this.flushSize : 10);
  readonly batchBytes = this.given.processingBatchBytes ?? Infinity;
  readonly timeoutMs = this.given.processingTimeoutMs ?? 60_000;
  readonly jitterSize = this.given.jitter?.size ?? 0;
  readonly jitterMs = this.given.jitter?.intervalMs ?? 0;
  readonly capacity = this.given.capacity ?? 1_000_000;
  readonly capacityBytes = this.given.capacityBytes ?? Infinity;
  readonly maxWaiters = this.given.maxWaiters ?? 10_000;
  readonly overflow = this.given.overflow ?? 'reject';
  readonly retry: RetrySettings = {
    attempts: 10,
    initialDelayMs: Math.min(100, this.given.retry?.maxDelayMs ?? Infinity),
    maxDelayMs: Math.max(30_000, this.given.retry?.initialDelayMs ?? 0),
    isolate: false,
    awaitAborted: false,
    autoRedrive: this.given.retry?.attempts === undefined,
    ...this.given.retry,
  };
  readonly admission: AdmissionSettings | undefined = this.given.admission;
  /** Whether a parked batch may be redriven automatically after a later one of its lane. */
  readonly redrivesOvertaken = this.given.retry?.autoRedrive === true || !this.promisesOrder;
  readonly hasDefaultBatchSize =
    this.given.processingBatchSize === undefined && this.flushSize === Infinity;
  readonly isSilent = this.given.standIn !== undefined;
  readonly hasJournal = this.given.journal !== undefined;
  readonly hasTransport = this.given.transport !== undefined;
  readonly measuresBytes =
    Math.min(this.batchBytes, this.flushBytes, this.capacityBytes) < Infinity;
  /** Whether some option has work to do at every write, which rules out the fast path. */
  readonly looksAtEachWrite =
    (this.admission ?? this.given.journal ?? this.given.transport) !== undefined ||
    this.measuresBytes ||
    this.idleMs < Infinity;

  constructor(
    readonly name: string,
    private readonly given: GivenOptions,
    readonly type: AdapterHost['type'],
  ) {
    this.refuseContradictions();
  }

  private get promisesOrder(): boolean {
    const { partitionKey, partitions } = this.given;
    return this.type === 'queue' && (partitionKey !== undefined || partitions === 1);
  }

  /** Changes the live options in place, for every part to see. It throws rather than apply a part. */
  update(options: unknown): void {
    const { given } = this;
    const changes = checkOptions(label(this.name), options, liveChecks);
    const flushOn = { ...given.flushOn, ...changes.flushOn };
    const jitter = { ...given.jitter, ...changes.jitter };
    const next = { ...given, ...changes, flushOn, jitter };
    Object.assign(this, new Settings(this.name, next, this.type));
  }

  private refuseContradictions(): void {
    const { flushSize, flushBytes, intervalMs, jitterSize, jitterMs, retry } = this;
    const { partitions, journal, transport } = this.given;
    const refuse = (option: string, rule: string, value: unknown): never => {
      throw new BufferOptionsError(label(this.name), option, rule, value);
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
