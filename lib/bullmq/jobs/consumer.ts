// A job's way out of Redis. Each partition has a worker on each instance, and one job at a time:
//
//   take ─▶ hold its lock while the engine has it ─▶ finished, or back to the front of its queue
import { setMaxListeners } from 'node:events';
import type { Job } from 'bullmq';
import type { Log } from '../../core/model/ports/adapter-host.js';
import type { TransportHost } from '../../core/model/ports/transport.js';
import type { Clock, Timer } from '../../flow/clock/clock.js';
import { sleep } from '../../flow/clock/sleep.js';
import { UNTRIED_FIELD } from '../formats.js';
import { RetiringWorker, WorkerConnection } from '../patches.js';
import { WaitingError } from '../peers.js';
import type { RedisClient } from '../redis/connection.js';
import { untilAborted } from '../redis/redis-link.js';
import type { WorkerSettings } from '../transport-options.js';
import { nameFailure } from '../transport.error.js';
import { LockLost } from './job-lease.js';

/** The consumers of all partitions, which start and stop together, and may start again. */
export class ConsumerCrew {
  private working: PartitionConsumer[] = [];
  private readonly leaving = new Set<PartitionConsumer>();

  constructor(
    private readonly partitions: number,
    private readonly log: Log,
    private readonly hire: (partition: number) => PartitionConsumer,
  ) {}

  /** False while a worker is without its connection. */
  get isWhole(): boolean {
    return this.working.every(({ connection }) => connection.trouble === undefined);
  }

  /** To be called once a second. */
  check(isRedisUp: boolean): void {
    for (const { connection } of this.working) connection.check(isRedisUp);
    const troubles = this.working.flatMap(({ connection }) => connection.trouble ?? []);
    if (troubles.length === 0) return;
    this.log.error(
      'workers',
      () =>
        `${troubles.length} of ${this.partitions} partitions have no worker here (${troubles[0]}). ` +
        'Each needs a connection of its own.',
    );
  }

  start(): void {
    if (this.working.length > 0) return;
    this.working = Array.from({ length: this.partitions }, (_, partition) => this.hire(partition));
  }

  async stop(deadline: AbortSignal): Promise<void> {
    // Each consumer listens, and Node warns of more than ten listeners on the caller's signal.
    const shared = new AbortController();
    setMaxListeners(0, shared.signal);
    const stopped = Promise.all(
      this.working.splice(0).map(async (consumer) => {
        this.leaving.add(consumer);
        await consumer.stop(shared.signal);
        this.leaving.delete(consumer);
      }),
    );
    await untilAborted(stopped, deadline).catch((reason) => shared.abort(reason));
    await stopped;
  }

  async close(): Promise<void> {
    const consumers = [...this.working.splice(0), ...this.leaving];
    await Promise.all(consumers.map((consumer) => consumer.close()));
  }
}

/** How long a worker keeps a busy partition before it offers it to the other instances. */
const TURN_MS = 1000;
/** The head start that those then get. */
const HANDOVER_MS = 10;
/** How long a stop waits for Redis to confirm that the last job is finished or released. */
const CONFIRMATION_MS = 500;
/** The rest after a job failed for a reason other than its processor, or came during a pause. */
const SETBACK_MS = 1000;

// A batch that may have been stored goes whole, so a job notes that it has only been passed on.
const PASS_ON = `
local job, starts = KEYS[1], tonumber(ARGV[2])
if redis.call('GET', job .. ':lock') ~= ARGV[1] then return end
if tonumber(redis.call('HGET', job, '${UNTRIED_FIELD}') or 0) == starts - 1 then
  redis.call('HSET', job, '${UNTRIED_FIELD}', starts)
end`;

/** Takes a job to its end, or rejects; promptly so when `signal` aborts. */
export type RunJob = (
  job: Job<unknown>,
  followsLast: boolean,
  signal: AbortSignal,
) => Promise<void>;

/** One partition's worker. A job that it does not finish goes back to the front of the queue. */
export class PartitionConsumer {
  readonly connection: WorkerConnection;
  private readonly worker: RetiringWorker;
  private readonly stopping = new AbortController();
  /** Aborts the job in hand. */
  private inHand: AbortController | undefined;
  private running: Promise<unknown> = Promise.resolve();
  private turnEndsAt: number | undefined;

  constructor(
    queueName: string,
    private readonly client: RedisClient,
    private readonly settings: WorkerSettings,
    private readonly host: Pick<TransportHost, 'clock' | 'log' | 'isPaused' | 'isAuto'>,
    private readonly runJob: RunJob,
  ) {
    const options = {
      ...settings,
      connection: client,
      skipVersionCheck: true,
      skipLockRenewal: true,
      // BullMQ would fail the job unseen. The runner applies the limit, and makes dead letters.
      maxStalledCount: Number.MAX_SAFE_INTEGER,
      runRetryDelay: SETBACK_MS,
    };
    const take = (job: Job<unknown>, token?: string): Promise<void> => this.take(job, token);
    const onRefusal = (error: unknown): Promise<void> => {
      this.warn(error);
      return sleep(host.clock, SETBACK_MS, this.stopping.signal);
    };
    this.connection = new WorkerConnection(settings.drainDelay);
    this.worker = this.connection
      .capture(client, () => new RetiringWorker(queueName, take, options, onRefusal))
      .on('error', (error) => this.warn(error))
      .on('drained', () => (this.turnEndsAt = undefined));
  }

  /** Finishes the job in hand, or releases it when `deadline` aborts, and closes the worker. */
  async stop(deadline: AbortSignal): Promise<void> {
    this.stopping.abort();
    const retired = this.worker.retire();
    await untilAborted(this.running, deadline).catch((reason) => this.inHand?.abort(reason));

    const confirmed = new AbortController();
    const confirm = (): void => confirmed.abort();
    retired.then(confirm, confirm);
    await sleep(this.host.clock, CONFIRMATION_MS, confirmed.signal);
    await this.close();
  }

  /** Closes the worker without waiting for anything. A job in hand is left to stall. */
  async close(): Promise<void> {
    this.stopping.abort();
    this.inHand?.abort();
    this.connection.forbidReconnect();
    await this.worker.close(true).catch((error) => this.warn(error));
    this.connection.endWait();
  }

  private async take(job: Job<unknown>, token: string | undefined): Promise<void> {
    // To hold a job through a pause would stop its partition on every instance.
    const isPaused = this.host.isPaused();
    let pauseMs = isPaused ? SETBACK_MS : HANDOVER_MS;
    if (!isPaused && !this.stopping.signal.aborted && this.isFresh(job) && this.hasTurn()) {
      const finished = this.run(job);
      this.running = finished;
      if (await finished) return;
      pauseMs = SETBACK_MS;
    } else if (this.host.isAuto) {
      const key = this.worker.toKey(job.id ?? '');
      this.client.eval(PASS_ON, 1, key, token ?? '', job.attemptsStarted).catch(() => undefined);
    }
    this.turnEndsAt = undefined;
    // This fails if the lock is lost, and then BullMQ's check for stalled jobs does the same.
    await job.moveToWait(token).catch(() => undefined);
    await sleep(this.host.clock, pauseMs, this.stopping.signal);
    throw new WaitingError();
  }

  /** A job that was this long on its way may have been finished elsewhere, and later ones too. */
  private isFresh({ processedOn }: Job<unknown>): boolean {
    // BullMQ stamps a job with this process's wall clock when it asks for it.
    return processedOn === undefined || Date.now() - processedOn < this.settings.lockDuration;
  }

  /**
   * BullMQ hands the next job to whoever finished the last, so under a backlog an instance that
   * joins would get nothing. Releasing a job wakes the worker that has been idle longest.
   */
  private hasTurn(): boolean {
    const now = this.host.clock.now();
    this.turnEndsAt ??= now + TURN_MS;
    return now < this.turnEndsAt;
  }

  /** Resolves with whether the job is finished. */
  private async run(job: Job<unknown>): Promise<boolean> {
    const inHand = new AbortController();
    const { signal } = inHand;
    const lock = new JobLock(job, this.settings, this.host.clock, () => this.lose(inHand));
    this.inHand = inHand;
    try {
      await untilAborted(this.runJob(job, this.worker.followsLast(job), signal), signal);
      return true;
    } catch (error) {
      if (error instanceof LockLost) this.lose(inHand);
      if (!signal.aborted) this.warn(error);
      return false;
    } finally {
      lock.release();
      this.inHand = undefined;
    }
  }

  private lose(inHand: AbortController): void {
    if (inHand.signal.aborted) return;
    this.host.log.warn(
      'lock',
      () =>
        'a batch lost its lock, so its call is aborted and it will be delivered again. Redis was ' +
        'out of reach, or the event loop was blocked, for about worker.lockDuration.',
    );
    inHand.abort();
  }

  private warn(error: unknown): void {
    if (this.stopping.signal.aborted) return;
    const line = `a worker failed (${nameFailure(error)}), and will try again.`;
    this.host.log.warn(line, () => line);
  }
}

/**
 * Renews the lock of the job in hand, and tells when it is lost. BullMQ's own renewal says
 * nothing to a worker that is cut off from Redis, and in most of version 5 nothing at all.
 */
class JobLock {
  // Plain timers: to abort a signal makes an error with a stack, which is too slow for every job.
  private renewal: Timer;
  private isReleased = false;
  private expiry: Timer;

  constructor(
    private readonly job: Job<unknown>,
    private readonly settings: WorkerSettings,
    private readonly clock: Clock,
    private readonly onLost: () => void,
  ) {
    this.expiry = clock.setTimer(onLost, settings.lockDuration);
    this.renewal = this.renewLater();
  }

  /** Renews no more. */
  release(): void {
    this.isReleased = true;
    this.renewal.cancel();
    this.expiry.cancel();
  }

  private renewLater(): Timer {
    const { lockDuration, lockRenewTime = lockDuration / 2 } = this.settings;
    // Twice in each period, as BullMQ does, so that one renewal may fail.
    const timer = this.clock.setTimer(() => void this.renew(), lockRenewTime / 2);
    timer.unref();
    return timer;
  }

  private async renew(): Promise<void> {
    const { job, clock } = this;
    const { lockDuration } = this.settings;
    const askedAt = clock.now();
    const isHeld = await job.extendLock(job.token ?? '', lockDuration).catch(() => undefined);
    if (this.isReleased) return;
    this.renewal = this.renewLater();
    if (isHeld === undefined) return;
    this.expiry.cancel();
    if (isHeld) this.expiry = clock.setTimer(this.onLost, askedAt + lockDuration - clock.now());
    else this.onLost();
  }
}
