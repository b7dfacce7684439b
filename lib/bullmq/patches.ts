// All that overrides or replaces a member of BullMQ or ioredis that is not theirs to keep stable.
// test/bullmq/patches.spec.ts fails for each one that a new version changes.
import { EventEmitter } from 'node:events';
import { setImmediate, setTimeout } from 'node:timers/promises';
import {
  type Job,
  type JobJson,
  type Processor,
  type QueueBase,
  Worker,
  type WorkerOptions,
} from 'bullmq';
import { redisBackend } from './peers.js';
import type { RedisClient } from './redis/connection.js';
import { PATIENCE_S, SilenceCheck, untilAborted } from './redis/redis-link.js';
import { nameFailure } from './transport.error.js';

/**
 * In BullMQ 5, a queue or worker that is closed before it has ever connected drops its error
 * listeners and then emits an error, which would end the process. This has it keep them.
 */
export function surviveEarlyClose(owner: QueueBase): void {
  for (const name of ['connection', 'blockingConnection']) {
    const connection: unknown = Reflect.get(owner, name);
    if (connection instanceof EventEmitter) connection.removeAllListeners = () => connection;
  }
}

/** BullMQ's own pause after a check for stalled jobs has failed. */
const CHECK_PAUSE_MS = 5000;

/**
 * A BullMQ worker that can be stopped within a deadline. Its own graceful `close` waits for Redis
 * without limit, and cannot be turned into a forced one once it has begun.
 */
export class RetiringWorker extends Worker<unknown, void> {
  private readonly unfinished = new Set<Promise<unknown>>();
  private readonly closure = new AbortController();
  private fetched: Job<unknown> | undefined;

  constructor(
    name: string,
    processor: Processor<unknown, void>,
    options: WorkerOptions,
    /** Awaited when Redis refuses a fetch. BullMQ 6 would ask again without a pause. */
    private readonly onRefusal: (error: unknown) => Promise<void>,
  ) {
    super(name, processor, options, redisBackend);
    surviveEarlyClose(this);
    this.once('closing', () => this.closure.abort());
  }

  /** Whether the job came with the reply to finishing the one before, and not by its own fetch. */
  followsLast(job: Job<unknown>): boolean {
    const isFetched = this.fetched === job;
    this.fetched = undefined;
    return !isFetched;
  }

  /** Fetches no more, and resolves once Redis has answered for each job fetched so far. */
  async retire(): Promise<void> {
    await this.pause(true);
    do {
      await Promise.allSettled(this.unfinished);
      // BullMQ takes a few promise reactions to get from a fetch to its job.
      await setImmediate();
    } while (this.unfinished.size > 0);
  }

  override processJob(
    ...args: Parameters<Worker<unknown, void>['processJob']>
  ): Promise<void | Job<unknown, void>> {
    return this.track(super.processJob(...args));
  }

  /** BullMQ 5 has one argument more. No job is a valid answer in both. */
  protected override async moveToActive(
    ...args: [token: string, name?: string]
  ): Promise<Job<unknown, void>> {
    try {
      // A wait that began before the pause still ends in a fetch.
      if (!this.isPaused()) return (this.fetched = await this.track(super.moveToActive(...args)));
    } catch (error) {
      await this.onRefusal(error);
    }
    return undefined as never;
  }

  /** BullMQ's pause after a failure would outlast a close, and keep the process alive. */
  protected override async checkConnectionError<T>(
    check: () => Promise<T>,
    pauseMs = CHECK_PAUSE_MS,
  ): Promise<T | undefined> {
    const passed = await super.checkConnectionError(async () => ({ result: await check() }), 0);
    if (passed === undefined) {
      await setTimeout(pauseMs, undefined, { signal: this.closure.signal }).catch(() => undefined);
    }
    // BullMQ 5 now sets the timer for its next check, even if the close is past clearing it.
    if (this.closing) void setImmediate().then(() => this.stopChecks());
    return passed?.result;
  }

  /** BullMQ throws on data that is not JSON, and that job would block its partition for ever. */
  protected override createJob(json: JobJson, jobId: string): Job<unknown, void> {
    try {
      return super.createJob(json, jobId);
    } catch {
      return super.createJob({ ...json, data: JSON.stringify(json.data) }, jobId);
    }
  }

  private stopChecks(): void {
    (Reflect.get(this, 'stalledCheckStopper') as (() => void) | undefined)?.();
  }

  private track<T>(work: Promise<T>): Promise<T> {
    this.unfinished.add(work);
    return work.finally(() => this.unfinished.delete(work));
  }
}

/** An ordinary reconnection is over before this many checks have seen it. */
const DOWN_CHECKS = 3;

/** The connection that BullMQ opens for a worker to wait on. */
export class WorkerConnection {
  private readonly closing = new AbortController();
  private silence: SilenceCheck | undefined;
  private checksDown = 0;
  private failure: string | undefined;

  constructor(private readonly blockingS: number) {}

  /** Why it is down, if it is. */
  get trouble(): string | undefined {
    if (this.failure !== undefined) return this.checksDown < DOWN_CHECKS ? undefined : this.failure;
    return this.checksDown > PATIENCE_S ? 'Redis gives no answer' : undefined;
  }

  /** Runs `makeWorker`, and keeps the copy that it makes of `client`. No public member has it. */
  capture<W>(client: RedisClient, makeWorker: () => W): W {
    const duplicate = client.duplicate.bind(client) as (...args: unknown[]) => RedisClient;
    Object.assign(client, { duplicate: (...args: unknown[]) => this.watch(duplicate(...args)) });
    try {
      return makeWorker();
    } finally {
      Reflect.deleteProperty(client, 'duplicate');
    }
  }

  /** To be called once a second. An outage of all of Redis is not this connection's trouble. */
  check(isRedisUp: boolean): void {
    if (this.silence === undefined) return;
    this.silence.check();
    if (isRedisUp && this.silence.client.status !== 'ready') this.checksDown++;
    else this.reset();
  }

  /** In an outage BullMQ 6 waits to reconnect, and would reopen the connection that it has closed. */
  forbidReconnect(): void {
    const connect = (): Promise<void> => Promise.reject(new Error('Connection is closed.'));
    if (this.silence !== undefined) Object.assign(this.silence.client, { connect });
  }

  /**
   * Ends the closed worker's wait. ioredis never settles a command if it is closed while it
   * reconnects, and BullMQ 5's timer for that command would keep the process alive.
   */
  endWait(): void {
    // BullMQ knows a closed connection by these words.
    this.closing.abort(new Error('Connection is closed.'));
  }

  private reset(): void {
    this.failure = undefined;
    this.checksDown = 0;
  }

  private watch(copy: RedisClient): RedisClient {
    this.silence = new SilenceCheck(copy, this.blockingS);
    copy.on('error', (error) => (this.failure = nameFailure(error)));
    copy.on('ready', () => this.reset());
    const wait = Reflect.get(copy, 'bzpopmin') as (...args: unknown[]) => Promise<unknown>;
    const bzpopmin = (...args: unknown[]): Promise<unknown> =>
      untilAborted(wait.apply(copy, args), this.closing.signal);
    return Object.assign(copy, { bzpopmin });
  }
}
