import type { Timer } from '../../flow/clock/clock.js';
import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import type { LaneSet } from '../lanes/lane-set.js';
import { BufferFullError, BufferInputError } from '../model/errors/errors.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { ItemRecord, Waiter } from '../model/record.js';
import type { AsyncWrite } from '../options/call-options.js';
import type { Settings } from '../options/settings.js';
import { watchPatience } from '../runtime/patience.js';
import type { Runtime } from '../runtime/runtime.js';
import { TurnTaking } from '../runtime/turn-taking.js';

/** Accepted writes that wait for their `until`. */
export class OutcomeWaits<T> {
  private count = 0;
  /** Keeps the process alive for the callers, since the lanes' own waits do not. */
  private keepAlive: Timer | undefined = undefined;
  private readonly turns = new TurnTaking(this.runtime.clock);

  constructor(
    private readonly runtime: Pick<Runtime, 'name' | 'clock'>,
    private readonly settings: Pick<
      Settings,
      'type' | 'capacity' | 'maxWaiters' | 'hasTransport' | 'hasTimer'
    >,
    private readonly lanes: Pick<LaneSet<T>, 'at'>,
    /** Throws while delivery cannot begin. */
    private readonly assertStarted: (call: string) => void,
    private readonly journal?: Pick<JournalSession, 'sync'>,
  ) {}

  /** With no journal, an item is durable once the transport has it, which is its outcome. */
  needsRecord({ until }: AsyncWrite): boolean {
    return until !== 'accepted' && (until !== 'durable' || this.journal === undefined);
  }

  assertCanWait(write: AsyncWrite): void {
    const { name } = this.runtime;
    const { type, capacity, maxWaiters, hasTransport } = this.settings;
    if (write.until === 'durable' && this.journal === undefined && !hasTransport) {
      const detail = "until: 'durable' needs the journal or transport option";
      throw new BufferInputError('BUFFER_UNSUPPORTED', name, detail);
    }
    if ((write.until === 'processed' || write.until === 'result') && hasTransport) {
      const detail = "with a transport any instance may process the item, so wait until: 'durable'";
      throw new BufferInputError('BUFFER_UNSUPPORTED', name, detail);
    }
    if (write.until === 'result' && type !== 'queue') {
      const detail = "until: 'result' is for a Queue, since writes to one key share an entry";
      throw new BufferInputError('BUFFER_UNSUPPORTED', name, detail);
    }
    if (write.linger && write.until === 'accepted') {
      const detail = "linger needs an until that waits for the batch, such as 'processed'";
      throw new BufferInputError('BUFFER_UNSUPPORTED', name, detail);
    }
    if (!this.needsRecord(write)) return;
    if (write.linger && !this.settings.hasTimer) {
      const detail =
        'linger needs a processingIntervalMs or flushOn.idleMs, or it might wait for ever';
      throw new BufferInputError('BUFFER_UNSUPPORTED', name, detail);
    }
    this.assertStarted(`until: '${write.until}'`);
    // Writes that merge take no capacity, so they need a limit of their own.
    if (this.count >= capacity + maxWaiters) {
      const detail = `${this.count} writes wait for an outcome (capacity plus maxWaiters)`;
      throw new BufferFullError(name, 'maxWaiters', detail);
    }
  }

  follow(record: ItemRecord<T> | undefined, write: AsyncWrite, settle: Waiter): void {
    const { until, signal, linger } = write;
    const { runtime, journal } = this;
    if (until === 'durable' && journal !== undefined) {
      const endWatch = watchPatience(runtime, 'the journal', { signal }, (error) => end(error));
      const end: Waiter = (error) => {
        endWatch();
        settle(error);
      };
      journal.sync().then(() => end(), end);
    } else if (until !== 'accepted' && record !== undefined) {
      const lane = this.lanes.at(record.route);
      const waiters = (record.waiters ??= new Set());
      const endWatch = watchPatience(runtime, 'the outcome', { signal }, (error) => end(error));
      const end: Waiter = (error, result) => {
        if (!waiters.delete(end)) return;
        lane.marks.awaitedWrites--;
        if (--this.count === 0) this.keepAlive?.cancel();
        endWatch();
        settle(error, result);
      };
      waiters.add(end);
      lane.marks.awaitedWrites++;
      if (this.count++ === 0) this.keepAlive = runtime.clock.setTimer(() => {}, MAX_TIMER_MS);
      if (record.waits && !(linger && this.settings.hasTimer)) lane.request('awaited');
    } else {
      const pause = this.turns.pause();
      if (pause === undefined) settle();
      else void pause.then(() => settle());
    }
  }
}
