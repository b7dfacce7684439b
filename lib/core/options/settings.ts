import { availableParallelism } from 'node:os';
import { BufferOptionsError } from '../../flow/errors/buffer-options.error.js';
import { checkOptions } from '../../flow/options/check-options.js';
import { label } from '../model/errors/errors.js';
import type { AdapterHost } from '../model/ports/adapter-host.js';
import type { Codec } from '../model/ports/codec.js';
import { refuseContradictions } from './contradictions.js';
import { type AdmissionSettings, type CheckedOptions, liveChecks } from './option-checks.js';

/** What a test's buffer does as the real one would, though it has one partition and no adapters. */
export interface StandIn {
  readonly routes: boolean;
  readonly codec: Codec | undefined;
}

/** The options as the user gave them, once checked. */
export type GivenOptions = CheckedOptions & {
  readonly standIn?: StandIn;
};

export interface RetrySettings {
  readonly attempts: number;
  readonly initialDelayMs: number;
  readonly maxDelayMs: number;
  readonly maxDrainDelayMs: number;
  readonly isRetryable?: (error: unknown) => boolean;
  readonly isolate: boolean;
  readonly awaitAborted: boolean;
  readonly autoRedrive: boolean;
}

/** The limits in force, with defaults filled in. One that is off is `Infinity`. */
export class Settings {
  readonly isAuto = this.given.auto === true;
  /** Whether `auto` chooses when a batch leaves. */
  readonly isPaced =
    this.isAuto && (this.given.processingIntervalMs ?? this.given.flushOn) === undefined;
  /** Set once a write has brought a `partitionKey`, which its item does not keep. */
  hasWrittenKeys = false;
  readonly merges = this.given.merge !== undefined;
  readonly rememberVersions =
    this.given.rememberVersions ?? (this.isAuto && this.type === 'map' ? 10_000 : 0);
  readonly partitions = this.given.partitions ?? Math.min(this.defaultPartitions, 1024);
  readonly hasGroups = this.given.groupBy !== undefined;
  /** Unlimited also where a shared pool is the limit. */
  readonly concurrency = this.concurrencyOf(this.given.concurrency);
  readonly intervalMs = this.given.processingIntervalMs ?? this.defaultIntervalMs;
  readonly flushSize = this.given.flushOn?.size ?? Infinity;
  readonly flushBytes = this.given.flushOn?.bytes ?? Infinity;
  readonly idleMs = this.given.flushOn?.idleMs ?? Infinity;
  readonly hasTimer = Math.min(this.intervalMs, this.idleMs) < Infinity;
  readonly fullBatches = this.given.flushOn?.fullBatches === true;
  readonly batchSize =
    this.given.processingBatchSize ??
    (this.flushSize < Infinity ? this.flushSize : this.isAuto ? 10_000 : 10);
  readonly batchBytes = this.given.processingBatchBytes ?? Infinity;
  readonly timeoutMs = this.given.processingTimeoutMs ?? 60_000;
  readonly jitterSize = this.given.jitter?.size ?? 0;
  readonly jitterMs = this.given.jitter?.intervalMs ?? 0;
  readonly capacity = this.given.capacity ?? 1_000_000;
  readonly capacityBytes = this.given.capacityBytes ?? Infinity;
  /** Whether what memory has no room for waits in the journal. */
  readonly spills = this.type === 'queue' && (this.given.journal?.spill ?? this.spillsByDefault);
  readonly groupCapacity = this.given.groupCapacity ?? (this.spills ? Infinity : this.capacity);
  readonly maxGroups = this.given.maxGroups ?? 10_000;
  /** From this many groups on, all deliver what they have. A given limit may be their very number. */
  readonly hurriesAtGroups = this.given.maxGroups ?? 0.9 * this.maxGroups;
  /** While the buffer holds fewer items than this, no group is at a limit. */
  readonly groupsFitBelow = Math.min(this.groupCapacity, Math.floor(this.capacity / 2));
  /** A lane in which this many wait delivers, as a buffer does from half full. */
  readonly laneIsPressedAt =
    this.given.groupCapacity === undefined ? Infinity : Math.ceil(this.groupCapacity / 2);
  readonly maxWaiters = this.given.maxWaiters ?? 10_000;
  readonly deadlineMs = this.given.deadlineMs ?? (this.isAuto ? 10_000 : Infinity);
  readonly logsMessages = this.given.logErrorMessages === true;
  /** The oldest items of a buffer that spills are on disk, where none is dropped. */
  readonly overflow =
    this.spills && this.given.overflow === 'dropOldest'
      ? 'dropNewest'
      : (this.given.overflow ?? 'reject');
  readonly retry: RetrySettings = {
    attempts: 10,
    initialDelayMs: Math.min(100, this.given.retry?.maxDelayMs ?? Infinity),
    maxDelayMs: Math.max(30_000, this.given.retry?.initialDelayMs ?? 0),
    maxDrainDelayMs: this.isAuto ? 1000 : Infinity,
    isolate: this.isAuto,
    awaitAborted: false,
    autoRedrive: this.given.retry?.attempts === undefined,
    ...this.given.retry,
  };
  readonly admission: AdmissionSettings | undefined = this.given.admission;
  /** Whether a parked batch may be redriven automatically after a later one of its lane. */
  readonly redrivesOvertaken =
    this.given.retry?.autoRedrive === true || !(this.promisesOrder || this.isAuto);
  /** Whether it does that unasked, though a write's own `partitionKey` may have promised order. */
  readonly mayReorderKeys =
    this.retry.autoRedrive && this.redrivesOvertaken && this.given.retry?.autoRedrive === undefined;
  readonly hasDefaultBatchSize =
    this.given.processingBatchSize === undefined && this.flushSize === Infinity && !this.isAuto;
  readonly isSilent = this.given.standIn !== undefined;
  readonly hasJournal = this.given.journal !== undefined;
  readonly hasTransport = this.given.transport !== undefined;
  readonly measuresBytes =
    Math.min(this.batchBytes, this.flushBytes, this.capacityBytes) < Infinity;
  /** Whether some option may refuse any write, which rules out the fast paths. */
  readonly looksAtEachWrite =
    (this.admission ?? this.given.validate ?? this.given.journal ?? this.given.transport) !==
    undefined;

  constructor(
    readonly name: string,
    private readonly given: GivenOptions,
    readonly type: AdapterHost['type'],
  ) {
    refuseContradictions(this, given);
  }

  /** Whoever asks for drops wants them at `capacity`. */
  private get spillsByDefault(): boolean {
    const { journal, overflow = 'reject' } = this.given;
    return this.isAuto && journal !== undefined && overflow === 'reject';
  }

  /** Sticky partitions are there only to carry calls side by side. */
  private get defaultPartitions(): number {
    const { partitioner, concurrency } = this.given;
    const isLimited = typeof concurrency === 'number' && concurrency < Infinity;
    if (partitioner === 'sticky' && isLimited) return concurrency;
    return this.isAuto ? 4 : availableParallelism();
  }

  /** A Map or Counter waits, to merge. A Queue's is only nominal, since the tuner sets its pace. */
  private get defaultIntervalMs(): number {
    if (!this.isPaced) return 5000;
    return this.type === 'queue' ? 10 : 1000;
  }

  private concurrencyOf(given: GivenOptions['concurrency']): number {
    if (given === undefined) return this.hasGroups ? this.partitions : Infinity;
    return typeof given === 'number' ? given : Infinity;
  }

  private get promisesOrder(): boolean {
    const { partitionKey, partitions } = this.given;
    return (
      this.type === 'queue' && (partitionKey !== undefined || this.hasGroups || partitions === 1)
    );
  }

  /** Changes the live options in place, for every part to see. It throws rather than apply a part. */
  update(options: unknown): void {
    const { given } = this;
    const changes = checkOptions(label(this.name), options, liveChecks);
    if (changes.concurrency !== undefined && typeof given.concurrency === 'object') {
      const rule = 'cannot be changed, since it is a shared FiberPool';
      throw new BufferOptionsError(label(this.name), 'concurrency', rule, changes.concurrency);
    }
    const flushOn = (given.flushOn ?? changes.flushOn) && { ...given.flushOn, ...changes.flushOn };
    const jitter = { ...given.jitter, ...changes.jitter };
    const next = new Settings(this.name, { ...given, ...changes, flushOn, jitter }, this.type);
    // The partitions stay, though their default may have followed `concurrency`.
    Object.assign(this, next, { partitions: this.partitions, hasWrittenKeys: this.hasWrittenKeys });
  }
}
