import { controlOf } from '../../core/engine/buffer-control.js';
import type { DispenserBuffer } from '../../core/index.js';
import { Deadline } from '../../core/runtime/deadline.js';
import type { AnyBuffer } from '../definitions/buffer-definition.js';
import { logger } from '../logger.js';
import type { RootSettings } from '../module/root-options.js';
import type { BufferCatalog } from '../registry/buffer-catalog.js';
import { type Flushable, isBusy, isFlushable } from '../registry/drain.js';
import type { AppWatch } from '../watch/app-watch.js';
import { EventStreams } from './event-streams.js';
import { FinalDrain } from './final-drain.js';
import { guarded } from './guarded.js';
import { closeConnectionAfter, closeSessions, closeSilentConnections } from './http-connections.js';
import { Writers } from './writers.js';

/** One shutdown, in a step for each of Nest's three hooks. Its deadline runs from construction. */
export class GracefulShutdown {
  private readonly deadline: Deadline;
  private readonly buffers: readonly AnyBuffer[];
  /** The Queues, Maps and Counters that have been started. */
  private readonly started: readonly Flushable[];
  private readonly final: FinalDrain;
  private readonly streams: EventStreams;
  private readonly writers: Writers;
  private stopClosing: (() => void) | undefined;

  constructor(
    settings: RootSettings,
    private readonly catalog: BufferCatalog,
    private readonly watch: AppWatch,
    wasStarted: boolean,
  ) {
    catalog.phase = 'closing';
    const deadline = (this.deadline = Deadline.polled(settings.shutdownTimeoutMs));
    this.buffers = catalog.buffers();
    this.started = wasStarted ? this.buffers.filter(isFlushable) : [];
    const onStopped = (): void => catalog.entries$.complete();
    this.final = new FinalDrain(this.buffers, this.started, deadline, onStopped);
    this.streams = new EventStreams(watch.requests, settings);
    this.writers = new Writers(watch, this.streams, deadline, () => this.final.takesWrites);
  }

  /** Before any other shutdown hook: delivers what is held and what running work writes. */
  async begin(): Promise<void> {
    const { deadline, watch } = this;
    watch.workers.close();
    await Promise.all([
      ...this.started.map((buffer) => guarded(() => controlOf(buffer)?.hurry(deadline.leftMs))),
      ...this.catalog.list().map(({ cron }) => guarded(() => cron?.stop())),
      this.writers.settle(() => watch.workers.running()),
    ]);
    await this.final.drain();
    if (await this.awaitDispensers()) await this.final.drain();
  }

  /** Before the server closes: delivers what `onModuleDestroy` hooks and later requests wrote. */
  async beforeServerCloses(): Promise<void> {
    let isDraining = this.started.some(isBusy);
    const drained = this.final.drain().then(() => (isDraining = false));
    const isLosing = this.lossCheck();
    await this.deadline.waitWhile(() => isDraining && !isLosing());
    if (isDraining && isLosing()) {
      logger.warn(
        'A processor fails while requests still write, so the server closes before the retries ' +
          'are over. If its database has closed, close that in onApplicationShutdown instead.',
      );
    } else {
      await drained;
    }
    this.releaseConnections();
  }

  /** After the server has closed: delivers the last writes and stops the buffers. */
  async finish(): Promise<void> {
    const { final, writers, watch } = this;
    this.stopClosing?.();
    // Nest waits for running jobs in any case, so they get all the time in which they can write.
    await writers.waitWhile(this.deadline, () => watch.workers.running().length > 0);
    await writers.settle();
    this.streams.close();
    await final.stopInOrder(() => final.drain());
  }

  /** From now on no connection stays open longer than its request needs. */
  private releaseConnections(): void {
    const { requests, server } = this.watch;
    requests.onArrival = ({ response }) => closeConnectionAfter(response);
    requests.listOpen().forEach(requests.onArrival);
    closeSessions(server.sessions);
    this.stopClosing ??= closeSilentConnections(server.sockets);
  }

  /** Tells at each call whether the server goes on acknowledging writes that a sink refuses. */
  private lossCheck(): () => boolean {
    const { arrivals } = this.watch.requests;
    const written = this.started.map((buffer) => buffer.stats().written);
    return () =>
      this.watch.requests.arrivals > arrivals &&
      this.started.some((buffer, index) => {
        const stats = buffer.stats();
        return stats.retrying > 0 && stats.written > written[index]!;
      });
  }

  /** Lets subscribers that are at work take what a Dispenser holds now. False if none was. */
  private async awaitDispensers(): Promise<boolean> {
    const checks = this.buffers.filter((buffer) => buffer.type === 'dispenser').map(progressCheck);
    let waited = false;
    await this.deadline.halfway().waitWhile(() => {
      const isBusy = checks.filter((isWorking) => isWorking()).length > 0;
      waited ||= isBusy;
      return isBusy;
    });
    return waited;
  }
}

/** Tells at each call whether the events held at first are still going out, or being worked on. */
function progressCheck(dispenser: DispenserBuffer): () => boolean {
  const { written } = dispenser.stats();
  let before = { settled: -1, askAgainMs: 0 };
  return () => {
    const { processed, dropped, deadLettered, inFlight } = dispenser.stats();
    const { askAgainMs } = dispenser;
    const settled = processed + dropped + deadLettered;
    const isMoving = inFlight > 0 || settled > before.settled;
    // A job may outlast its handler. Its time runs down, or has just ended, unless the clock is frozen.
    const hasJob = askAgainMs !== before.askAgainMs;
    before = { settled, askAgainMs };
    return (settled < written && isMoving) || (settled <= written && hasJob);
  };
}
