import { controlOf } from '../../core/engine/buffer-control.js';
import { BufferTimeoutError, type DispenserBuffer } from '../../core/index.js';
import { plural } from '../../core/runtime/buffer-log.js';
import { describeError } from '../../core/runtime/describe-error.js';
import type { Timer } from '../../flow/clock/clock.js';
import { systemClock } from '../../flow/clock/system-clock.js';
import type { AnyBuffer } from '../definitions/buffer-definition.js';
import type { RootSettings } from '../module/root-options.js';
import { logger } from '../logger.js';
import type { BufferCatalog } from '../registry/buffer-catalog.js';
import { drain, type Flushable, isBusy, isFlushable } from '../registry/drain.js';
import { FeedWatch } from '../registry/feed-watch.js';
import { Deadline } from './deadline.js';
import type { HttpConnections } from './http-connections.js';
import type { RequestTracker } from './request-tracker.js';
import { firstToStop } from './stop-order.js';

/** One shutdown, in a step for each of Nest's three hooks. Its deadline runs from construction. */
export class GracefulShutdown {
  private readonly deadline: Deadline;
  private readonly buffers: readonly AnyBuffer[];
  /** The Queues, Maps and Counters that have been started. */
  private readonly started: readonly Flushable[];
  private readonly feeding: FeedWatch;
  private readonly watchdog: Timer;
  private stopping: Promise<unknown> | undefined;

  constructor(
    private readonly settings: RootSettings,
    private readonly catalog: BufferCatalog,
    private readonly requests: RequestTracker,
    private readonly connections: HttpConnections,
    wasStarted: boolean,
  ) {
    catalog.phase = 'closing';
    this.deadline = new Deadline(settings.shutdownTimeoutMs);
    this.buffers = catalog.buffers();
    this.started = wasStarted ? this.buffers.filter(isFlushable) : [];
    this.feeding = new FeedWatch(this.buffers);
    if (this.buffers.length > 1) this.feeding.follow([]);
    // Another hook or the server's close may hang, and the report must come before the SIGKILL.
    this.watchdog = systemClock.setTimer(() => void this.stop(), settings.shutdownTimeoutMs);
    this.watchdog.unref();
  }

  /** Before any other shutdown hook: delivers what is held and what running requests write. */
  async begin(): Promise<void> {
    const { deadline } = this;
    await Promise.all([
      ...this.started.map((buffer) => guarded(() => controlOf(buffer)?.hurry(deadline.leftMs))),
      ...this.catalog.list().map(({ cron }) => guarded(() => cron?.stop())),
      this.awaitRequests(),
    ]);
    await this.drain();
    if (await this.awaitDispensers()) await this.drain();
  }

  /** Before the server closes: delivers what `onModuleDestroy` hooks and later requests wrote. */
  async beforeServerCloses(): Promise<void> {
    let isDraining = this.started.some(isBusy);
    const drained = this.drain().then(() => (isDraining = false));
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
    this.connections.release(this.settings.endStreamsOnShutdown);
  }

  /** After the server has closed: delivers the last writes and stops the buffers. */
  async finish(): Promise<void> {
    this.connections.close();
    await this.awaitRequests();
    for (let open = this.buffers; ;) {
      await this.drain();
      const first = firstToStop(open, this.feeding);
      if (first.length === 0) break;
      await this.stopEach(first);
      open = open.filter((buffer) => !first.includes(buffer));
    }
    await this.stop();
  }

  /** Tells at each call whether the server goes on acknowledging writes that a sink refuses. */
  private lossCheck(): () => boolean {
    const { arrivals } = this.requests;
    const written = this.started.map((buffer) => buffer.stats().written);
    return () =>
      this.requests.arrivals > arrivals &&
      this.started.some((buffer, index) => {
        const stats = buffer.stats();
        return stats.retrying > 0 && stats.written > written[index]!;
      });
  }

  private async awaitRequests(): Promise<void> {
    const late = await this.requests.settle(this.deadline.halfway());
    if (late === 0) return;
    logger.warn(
      `Shutdown goes on without ${plural(late, 'request')} still running after half the time ` +
        'that was left of shutdownTimeoutMs.',
    );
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

  private async drain(): Promise<void> {
    const open = this.started.filter((buffer) => !buffer.stats().state.startsWith('stop'));
    try {
      await drain(open, this.feeding, async (buffer) => {
        const timeoutMs = this.deadline.leftMs;
        if (timeoutMs === 0) throw new BufferTimeoutError(buffer.name, 'the drain', timeoutMs);
        await buffer.flush({ timeoutMs }).catch((error: unknown) => {
          // Any other error means that this buffer alone cannot go on, as when the app stopped it.
          if (error instanceof BufferTimeoutError) throw error;
        });
      });
    } catch {
      // Stopped now, not in the last hook, so that dead-letter handlers still have their database.
      await this.stop();
    }
    await this.stopping;
  }

  private stop(): Promise<unknown> {
    this.watchdog.cancel();
    return (this.stopping ??= this.stopEach(this.buffers).then(() => {
      this.feeding.close();
      this.catalog.entries$.complete();
    }));
  }

  private stopEach(buffers: readonly AnyBuffer[]): Promise<unknown> {
    const timeoutMs = this.deadline.leftMs;
    return Promise.all(buffers.map((buffer) => guarded(() => buffer.stop({ timeoutMs }))));
  }
}

/** Runs a step of the shutdown. It never rejects, since Nest 11 would skip all later hooks. */
export async function guarded(step: () => unknown): Promise<void> {
  try {
    await step();
  } catch (error) {
    logger.error(`A step of the shutdown failed (${describeError(error)}); the rest goes on.`);
  }
}

/** Tells at each call whether the events held at first are still going out. */
function progressCheck(dispenser: DispenserBuffer): () => boolean {
  const { written } = dispenser.stats();
  let settledBefore = -1;
  return () => {
    const { processed, dropped, deadLettered, inFlight } = dispenser.stats();
    const settled = processed + dropped + deadLettered;
    const isMoving = inFlight > 0 || settled > settledBefore;
    settledBefore = settled;
    return settled < written && isMoving;
  };
}
