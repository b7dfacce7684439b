import type { BufferStats } from '../../core/index.js';
import { label } from '../../core/model/errors/errors.js';
import { plural } from '../../core/runtime/buffer-log.js';
import type { Deadline } from '../../core/runtime/deadline.js';
import type { Timer } from '../../flow/clock/clock.js';
import { systemClock } from '../../flow/clock/system-clock.js';
import { logger } from '../logger.js';
import type { Flushable } from '../registry/drain.js';

const LOOK_MS = 50;
/** A sink that has finished no batch in this many looks, or two seconds, is worth a line too. */
const STALLED_LOOKS = 40;

/** A time in which a buffer has never been empty. */
interface Backlog {
  readonly first: BufferStats;
  readonly leftMsAtFirst: number;
  processed: number;
  looksWithoutProgress: number;
}

/** Says what a shutdown waits for, and finds the buffers that take more than they can deliver. */
export class SinkWatch {
  private readonly backlogs = new Map<Flushable, Backlog>();
  private timer: Timer;
  private hasSaid = false;

  /** `reserveMs` is the time that a backlog should have to spare. */
  constructor(
    private readonly buffers: readonly Flushable[],
    private readonly deadline: Deadline,
    private readonly reserveMs: number,
    private readonly onOverloaded: (buffer: Flushable) => void,
  ) {
    this.timer = this.lookLater();
  }

  close(): void {
    this.timer.cancel();
  }

  private lookLater(): Timer {
    const timer = systemClock.setTimer(() => {
      this.timer = this.lookLater();
      this.say(this.buffers.flatMap((buffer) => this.look(buffer) ?? []));
    }, LOOK_MS);
    timer.unref();
    return timer;
  }

  /** Returns the buffer's trouble, if it has one. */
  private look(buffer: Flushable): string | undefined {
    const stats = buffer.stats();
    const { processed, size, inFlight } = stats;
    if (size + inFlight === 0) return void this.backlogs.delete(buffer);

    const backlog = this.backlogs.get(buffer) ?? {
      first: stats,
      leftMsAtFirst: this.deadline.leftMs,
      processed,
      looksWithoutProgress: 0,
    };
    this.backlogs.set(buffer, backlog);
    if (processed > backlog.processed) backlog.looksWithoutProgress = 0;
    backlog.processed = processed;

    const failure = failureOf(stats);
    // The pace of a sink that has been failing says nothing of how fast it works.
    if (failure !== undefined) this.backlogs.delete(buffer);
    else if (this.isOverloaded(stats, backlog)) this.onOverloaded(buffer);
    const isStalled = ++backlog.looksWithoutProgress > STALLED_LOOKS;
    const trouble = failure ?? (isStalled ? 'its processor has not answered' : undefined);
    return trouble && `${plural(size + inFlight, 'item')} of ${label(stats.name)} (${trouble})`;
  }

  /** Whether writes go on although, at its sink's pace so far, what it holds barely fits in. */
  private isOverloaded(stats: BufferStats, { first, leftMsAtFirst }: Backlog): boolean {
    const { leftMs } = this.deadline;
    const busyMs = leftMsAtFirst - leftMs;
    const delivered = stats.processed - first.processed;
    // A journal keeps what is not delivered, and one batch tells too little.
    if (stats.journal !== undefined || stats.batches - first.batches < 2) return false;
    if (stats.written === first.written || busyMs < this.reserveMs / 2) return false;
    return ((stats.size + stats.inFlight) / delivered) * busyMs > leftMs - this.reserveMs / 2;
  }

  private say(troubles: string[]): void {
    if (this.hasSaid || troubles.length === 0 || this.deadline.leftMs === 0) return;
    this.hasSaid = true;
    const seconds = Math.ceil(this.deadline.leftMs / 100) / 10;
    logger.warn(
      `Shutdown waits up to ${seconds} s more for ${troubles.join(' and ')}. To wait less, as in ` +
        'development or tests, lower shutdownTimeoutMs in PartitionedBufferModule.forRoot().',
    );
  }
}

function failureOf({ retrying, breaker, journal, transport }: BufferStats): string | undefined {
  if (transport?.connected === false) return 'its transport is not connected';
  if (journal?.error !== undefined) return 'its journal cannot be written';
  if (breaker === 'open') return 'its circuit breaker is open';
  return retrying > 0 ? 'its processor fails' : undefined;
}
