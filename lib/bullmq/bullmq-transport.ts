import type { BufferStats } from '../core/model/buffer-stats.js';
import type { DeadLetter } from '../core/model/dead-letter.js';
import type { LetterIds, LetterPage } from '../core/model/letter-id.js';
import type { LetterView } from '../core/model/letter-view.js';
import type {
  Shipment,
  Transport,
  TransportHost,
  TransportSession,
  TransportStats,
} from '../core/model/ports/transport.js';
import { BufferKeys } from './formats.js';
import { ConsumerCrew, PartitionConsumer, type RunJob } from './jobs/consumer.js';
import { JobLease, JobProgress } from './jobs/job-lease.js';
import { BatchReader, NewestValues } from './jobs/open-batch.js';
import { PartitionQueues, Producer } from './jobs/producer.js';
import { LetterDesk } from './letters/letter-desk.js';
import { LetterStore } from './letters/letter-store.js';
import { RetryIndex } from './letters/retry-index.js';
import { RedisLink } from './redis/redis-link.js';
import { checkAccess, Surveyor, warnOfEviction } from './redis/survey.js';
import {
  type BullmqTransportOptions,
  checkTransportOptions,
  type TransportSettings,
} from './transport-options.js';
import { toTransportError } from './transport.error.js';

/**
 * Makes the `transport` option, which spreads a buffer over all instances of an app: each batch
 * becomes a BullMQ job, and any instance processes it, in order within its partition.
 * Nothing connects until a buffer uses it, and one value may serve several buffers.
 */
export function bullmqTransport(options: BullmqTransportOptions): Transport {
  const settings = checkTransportOptions(options);
  return {
    role: settings.role,
    codec: settings.codec,
    connect: (host) => new BullmqSession(host, settings),
  };
}

/** One buffer's use of Redis, from boot to stop. */
class BullmqSession implements TransportSession {
  readonly ready: Promise<void>;
  private readonly link: RedisLink;
  private readonly surveyor: Surveyor;
  private readonly queues: PartitionQueues;
  private readonly producer: Producer;
  private readonly crew: ConsumerCrew;
  private readonly desk: LetterDesk;
  private isConsuming = false;

  constructor(
    private readonly host: TransportHost,
    private readonly settings: TransportSettings,
  ) {
    const keys = new BufferKeys(settings.prefix, host.buffer);
    const link = new RedisLink(settings.connect(), host);
    this.link = link;
    this.surveyor = new Surveyor(link, keys, host, () => this.staff());
    this.queues = new PartitionQueues(link, keys, host.partitions);
    this.producer = new Producer(link, this.queues, this.surveyor, host, settings.maxBacklog);

    const letters = new LetterStore(link, keys, this.queues);
    const newest = host.type === 'map' ? new NewestValues(link, keys, host) : undefined;
    const reader = new BatchReader(host, settings.codec, newest);
    this.desk = new LetterDesk(letters, host, settings.codec, reader, link);

    const index = new RetryIndex(link, keys, host);
    const options = { ...settings.worker, prefix: keys.prefix };
    this.crew = new ConsumerCrew(host.partitions, host.log, (partition) => {
      const run: RunJob = async (job, followsLast, signal) => {
        if (!followsLast) index.lookAgain(partition);
        const isStalled = job.stalledCounter > settings.worker.maxStalledCount;
        const held = { partition, job, isStalled, signal };
        const progress = new JobProgress(link, keys, partition, job, signal);
        const lease = new JobLease(held, host, reader, progress, { store: letters, index });
        await host.consume(lease);
        if (!host.isAuto || lease.letters === 0) return;
        this.desk.trim(lease.letters, host.maxLetters()).catch((error) => link.report(error));
      };
      return new PartitionConsumer(keys.queueName(partition), link.client, options, host, run);
    });

    link.everySecond(() => this.crew.check(this.surveyor.connected));
    link.everySecond(async () => {
      if (!this.isConsuming || !this.surveyor.connected || this.surveyor.parked === 0) return;
      if (host.schedule) await index.offerTurns(host.schedule).catch((error) => link.report(error));
    });
    void warnOfEviction(link, host.log);
    this.ready = this.boot(keys);
    // The owner may stop before it has asked.
    this.ready.catch(() => undefined);
  }

  send(shipment: Shipment<Uint8Array>, signal: AbortSignal): Promise<void> {
    return this.producer.send(shipment, signal);
  }

  startConsuming(): void {
    this.isConsuming = true;
    this.staff();
  }

  stopConsuming(deadline: AbortSignal): Promise<void> {
    this.isConsuming = false;
    return this.crew.stop(deadline);
  }

  stats(): TransportStats {
    const { role, maxBacklog } = this.settings;
    const { backlog, parked } = this.surveyor;
    const connected = this.surveyor.connected && this.crew.isWhole;
    return { role, connected, backlog, maxBacklog, parked };
  }

  letterStats(): NonNullable<BufferStats['letters']> {
    const isNearLimit = this.surveyor.parked >= this.host.maxLetters() / 2;
    return { dropped: this.desk.dropped, isNearLimit };
  }

  listLetters(page: LetterPage): Promise<DeadLetter<unknown>[]> {
    return this.atDesk(() => this.desk.list(page));
  }

  sampleLetters(): AsyncIterable<Iterable<LetterView>> {
    return this.desk.sample();
  }

  redriveLetters(ids: LetterIds): Promise<number> {
    return this.atDesk(() => this.desk.redrive(ids));
  }

  clearLetters(ids: LetterIds): Promise<number> {
    return this.atDesk(() => this.desk.clear(ids));
  }

  async close(): Promise<void> {
    this.isConsuming = false;
    // Workers first: one that sees its connection go before it is closed sleeps, and tries again.
    await this.crew.close();
    this.link.close();
    await this.queues.close();
  }

  /**
   * An outage does not fail the boot, since a buffer exists to ride one out. Nothing is sent or
   * taken until a survey has shown agreement, however late that comes.
   */
  private async boot(keys: BufferKeys): Promise<void> {
    const { link, surveyor, settings, host } = this;
    const answered = Promise.race([
      surveyor.refresh().then(() => checkAccess(link, keys, settings.role, host.buffer)),
      link.firstFailure.then((failure) => Promise.reject(failure)),
    ]);
    try {
      await link.impatiently(answered);
    } catch (error) {
      const failure = toTransportError(host.buffer, error);
      if (failure.code !== 'BUFFER_TRANSPORT_UNAVAILABLE') {
        await this.close();
        throw failure;
      }
      link.report(failure);
    }
    surveyor.watch();
  }

  /** Has workers while they are wanted and this instance agrees with the others, and only then. */
  private staff(): void {
    if (!this.isConsuming) return;
    if (this.surveyor.agreed) this.crew.start();
    else void this.crew.stop(AbortSignal.abort());
  }

  /** Checks agreement before `work`, and leaves the figures fresh after it. */
  private async atDesk<T>(work: () => Promise<T>): Promise<T> {
    const survey = (): Promise<void> => this.link.ask(() => this.surveyor.refresh());
    await this.ready;
    await survey();
    const result = await work();
    await survey().catch(() => undefined);
    return result;
  }
}
