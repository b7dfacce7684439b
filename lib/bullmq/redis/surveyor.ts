import type { AdapterHost } from '../../core/model/ports/adapter-host.js';
import { plural } from '../../core/runtime/buffer-log.js';
import { TransportError } from '../transport.error.js';
import type { BufferKeys } from './buffer-keys.js';
import { LossCheck } from './loss-check.js';
import { PATIENCE_MS, type RedisLink } from './redis-link.js';
import { type Memory, type Survey, takeSurvey } from './survey.js';

/** Checks in one round trip that this instance agrees with the others, and counts what is held. */
export class Surveyor {
  /** Jobs and parked batches, as last seen. */
  backlog = 0;
  /** Dead letters, as last seen. */
  parked = 0;
  memory: Memory = { usedBytes: 0, limitBytes: 0, evicts: undefined };
  /** Whether the last answer showed this instance's layout; false before the first. */
  agreed = false;
  private readonly losses: LossCheck;
  /** Whether the last survey succeeded, and on the present connection. */
  private isCurrent = false;
  private askedAt = Infinity;
  private latest: Promise<unknown> = Promise.resolve();
  private next: Promise<void> | undefined;

  constructor(
    private readonly link: RedisLink,
    private readonly keys: BufferKeys,
    private readonly host: AdapterHost,
    private readonly onAnswer: () => void,
  ) {
    this.losses = new LossCheck(host.log);
    link.client.on('close', () => (this.isCurrent = false));
  }

  get connected(): boolean {
    const isSilent = this.host.clock.now() - this.askedAt >= PATIENCE_MS;
    return this.link.isUp && this.isCurrent && !isSilent;
  }

  /** Resolves after a survey that began after this call. Callers share one where they can. */
  refresh(): Promise<void> {
    if (this.next === undefined) {
      this.next = this.latest.then(() => {
        this.next = undefined;
        return this.survey();
      });
      this.latest = this.next.catch(() => undefined);
    }
    return this.next;
  }

  /** Keeps the figures fresh until the link closes. */
  watch(): void {
    const refresh = (): Promise<unknown> => this.refresh().catch((e) => this.link.report(e));
    this.link.everySecond(refresh);
    this.link.client.on('ready', () => void refresh());
  }

  /** Counts a job from the moment that Redis confirms it, ahead of the next survey. */
  async count(add: () => Promise<void>): Promise<void> {
    await this.losses.count(add);
    this.backlog++;
  }

  private async survey(): Promise<void> {
    const { keys, link, host } = this;
    const ours = `${host.type}/${host.partitions}`;
    this.askedAt = host.clock.now();
    try {
      const survey = await takeSurvey(link, keys, ours, host.partitions);
      this.backlog = survey.backlog;
      this.parked = survey.parked;
      this.memory = survey.memory;
      this.agreed = this.isCurrent = survey.layout === ours;
      this.onAnswer();
      if (!this.agreed) throw this.mismatch(survey);
      this.losses.compare(survey.adds);
      if (survey.stranded > 0) host.log.error('stranded', () => `${this.stranded(survey)}.`);
    } catch (error) {
      this.isCurrent = false;
      throw error;
    } finally {
      this.askedAt = Infinity;
    }
  }

  private mismatch(survey: Survey): TransportError {
    const { host, keys } = this;
    const [type, partitions] = survey.layout.split('/');
    const detail =
      survey.layout === ''
        ? this.stranded(survey)
        : `this instance has a ${host.type} with partitions: ${host.partitions}, but Redis holds ` +
          `a ${type} with partitions: ${partitions}. Match it, or use another name or prefix, ` +
          `or drain and stop every instance and delete the key ${keys.layout}`;
    return new TransportError('BUFFER_TRANSPORT_MISMATCH', host.buffer, detail);
  }

  private stranded({ stranded, formerPartitions }: Survey): string {
    return (
      `Redis holds ${plural(stranded, 'job')} that an instance with partitions: ` +
      `${this.host.partitions} never takes. Run with partitions: ${formerPartitions} until the ` +
      `backlog is 0. Before each change, stop every instance and delete the key ${this.keys.layout}`
    );
  }
}
