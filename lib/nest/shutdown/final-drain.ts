import { BufferTimeoutError } from '../../core/index.js';
import type { Deadline } from '../../core/runtime/deadline.js';
import type { Timer } from '../../flow/clock/clock.js';
import { systemClock } from '../../flow/clock/system-clock.js';
import type { AnyBuffer } from '../definitions/buffer-definition.js';
import { drain, type Flushable } from '../registry/drain.js';
import { FeedWatch } from '../registry/feed-watch.js';
import { guarded } from './guarded.js';
import { SinkWatch } from './sink-watch.js';
import { firstToStop } from './stop-order.js';

/** Writes are refused for the last quarter of the deadline, and for no longer than this. */
const MAX_RESERVE_MS = 5000;

/**
 * Drains and stops the buffers by the deadline. Another hook or the server's close may hang, so it
 * stops them by itself, early enough to deliver all that they accepted.
 */
export class FinalDrain {
  private readonly feeding: FeedWatch;
  private readonly sinks: SinkWatch;
  private readonly timers: Timer[];
  private readonly stops = new Map<AnyBuffer, Promise<void>>();
  private stoppingAll: Promise<void> | undefined;

  /** `started` are the Queues, Maps and Counters that deliver. */
  constructor(
    private readonly buffers: readonly AnyBuffer[],
    private readonly started: readonly Flushable[],
    private readonly deadline: Deadline,
    private readonly onStopped: () => void,
  ) {
    this.feeding = new FeedWatch(buffers);
    if (buffers.length > 1) this.feeding.follow([]);
    const { leftMs } = deadline;
    const reserveMs = Math.min(leftMs / 4, MAX_RESERVE_MS);
    this.sinks = new SinkWatch(started, deadline, reserveMs, (buffer) => {
      if (!buffers.some((other) => this.feeding.feeds(other, buffer))) void this.stop([buffer]);
    });
    this.timers = [
      systemClock.setTimer(() => void guarded(() => this.stopInOrder()), leftMs - reserveMs),
      // One whose sink fails must not keep those that it feeds open until no time is left.
      systemClock.setTimer(() => void this.stopAll(), leftMs - reserveMs / 2),
    ];
    for (const timer of this.timers) timer.unref();
  }

  get takesWrites(): boolean {
    return this.stoppingAll === undefined;
  }

  /** Delivers what is held. At the deadline it resolves once the rest has been reported. */
  async drain(): Promise<void> {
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
      void this.stopAll();
    }
    // Awaited now, not in the last hook, so that sinks and handlers still have their database.
    for (const stop of this.stops.values()) await stop;
  }

  /** Stops each buffer before those that it feeds. */
  async stopInOrder(beforeEach?: () => Promise<void>): Promise<void> {
    for (let open = this.buffers; ;) {
      await beforeEach?.();
      const first = firstToStop(open, this.feeding);
      if (first.length === 0) break;
      await this.stop(first);
      open = open.filter((buffer) => !first.includes(buffer));
    }
    await this.stopAll();
  }

  private stopAll(): Promise<void> {
    for (const timer of this.timers) timer.cancel();
    return (this.stoppingAll ??= this.stop(this.buffers).then(() => {
      this.sinks.close();
      this.feeding.close();
      this.onStopped();
    }));
  }

  private stop(buffers: readonly AnyBuffer[]): Promise<unknown> {
    const timeoutMs = this.deadline.leftMs;
    const stops = buffers.map((buffer) => {
      const stop = this.stops.get(buffer) ?? guarded(() => buffer.stop({ timeoutMs }));
      this.stops.set(buffer, stop);
      return stop;
    });
    return Promise.all(stops);
  }
}
