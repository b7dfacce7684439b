import { plural } from '../../core/runtime/buffer-log.js';
import { Deadline } from '../../core/runtime/deadline.js';
import { systemClock } from '../../flow/clock/system-clock.js';
import { logger } from '../logger.js';
import type { AppWatch } from '../watch/app-watch.js';
import { REQUEST } from '../watch/handler-methods.js';
import type { HttpRequest } from '../watch/http-request.js';
import type { WorkGroup } from '../watch/work-group.js';
import type { EventStreams } from './event-streams.js';

/** A wait is explained after a tenth of the deadline, unless that is shorter than this. */
const MIN_SILENCE_MS = 2500;

/** Waits for the work that may still write to a buffer. */
export class Writers {
  private readonly givenUp = new WeakSet<HttpRequest>();
  /** For the Observables of messages, which the module cannot cut. */
  private readonly grace: Deadline;
  private hasSaid = false;

  constructor(
    private readonly watch: Pick<AppWatch, 'requests' | 'work'>,
    private readonly streams: EventStreams,
    private readonly deadline: Deadline,
    private readonly takesWrites: () => boolean,
  ) {
    this.grace = Deadline.polled(streams.graceMs);
  }

  /**
   * Waits for what has begun and for what that starts, but not for later arrivals. What outlasts
   * half the time that is left is logged, and not waited for again.
   */
  async settle(jobs: () => string[] = () => []): Promise<void> {
    const requests = this.watch.requests.takeAll().filter((request) => !request.isIdlePoll);
    const groups = this.watch.work.takeAll();
    const running = (): string[] => [...this.running(requests, groups), ...jobs()];
    const isRunning = (): boolean => running().length > 0;
    const isStreaming = (): boolean =>
      requests.some((request) => this.streams.isInGrace(request)) ||
      groups.some(({ streams }) => streams > 0);

    let limit = this.deadline.halfway();
    const awaitAll = async (): Promise<void> => {
      // A handler that is awaited may turn out to stream, and then gets its time after the grace.
      await this.waitAloud(limit, () => (isStreaming() ? [] : running()));
      if (!this.grace.hasPassed && isStreaming()) {
        await this.waitWhile(this.grace, isStreaming);
        limit = this.deadline.halfway();
      }
      do {
        await this.waitAloud(limit, running);
        // A listener with `async: true` starts a turn after its event.
        await new Promise<void>((resolve) => systemClock.defer(resolve));
      } while (isRunning() && !limit.hasPassed && this.takesWrites());
    };
    await awaitAll();
    groups.push(this.watch.work.takeFollowUps());
    await awaitAll();

    const late = running();
    if (late.length === 0) return;
    for (const request of requests) this.givenUp.add(request);
    logger.warn(
      `Shutdown goes on without ${late.join(' and ')} still running after half the time that was ` +
        'left of shutdownTimeoutMs.',
    );
  }

  /** Waits no longer than the buffers take writes. */
  waitWhile(limit: Deadline, isBusy: () => boolean): Promise<void> {
    return limit.waitWhile(() => this.takesWrites() && isBusy());
  }

  private async waitAloud(limit: Deadline, running: () => string[]): Promise<void> {
    const silenceMs = Math.max(MIN_SILENCE_MS, this.deadline.leftMs / 10);
    const isRunning = (): boolean => running().length > 0;
    if (!this.hasSaid && silenceMs < limit.leftMs) {
      await this.waitWhile(Deadline.polled(silenceMs), isRunning);
      if (!this.takesWrites() || !isRunning()) return;
      this.hasSaid = true;
      logger.log(
        `Shutdown waits up to ${Math.ceil(limit.leftMs / 1000)} s more for ` +
          `${running().join(' and ')}, which may still write to a buffer (shutdownTimeoutMs).`,
      );
    }
    await this.waitWhile(limit, isRunning);
  }

  private isRunning(request: HttpRequest): boolean {
    if (request.isOver || request.seemsDropped) return false;
    return !this.givenUp.has(request) && !this.streams.isLeftOpen(request);
  }

  private running(requests: HttpRequest[], groups: WorkGroup[]): string[] {
    // A request is mostly seen twice, by its response and by its handler.
    const count = Math.max(
      requests.filter((request) => this.isRunning(request)).length,
      groups.reduce((sum, group) => sum + group.countOf(REQUEST), 0),
    );
    const others = groups.flatMap((group) => group.running()).filter((name) => name !== REQUEST);
    return [...(count > 0 ? [plural(count, 'request')] : []), ...new Set(others)];
  }
}
