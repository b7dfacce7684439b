import { BufferError } from '../../flow/errors/buffer.error.js';
import type { LaneSet } from '../lanes/lane-set.js';
import type { BufferState, StopResult } from '../model/buffer-stats.js';
import {
  BufferClosedError,
  BufferInputError,
  BufferNotReadyError,
} from '../model/errors/errors.js';
import type { TransportRole, TransportSession } from '../model/ports/transport.js';
import { describeError } from '../runtime/describe-error.js';
import { detached } from '../runtime/detached.js';
import type { Runtime } from '../runtime/runtime.js';
import type { CloseDown } from './close-down.js';
import type { Drain } from './drain.js';
import type { Replay } from './replay.js';

interface Adapters<T> {
  readonly replay?: Replay<T>;
  readonly transport?: TransportSession;
  readonly role?: TransportRole;
}

/** A buffer's way from starting to stopped. */
export class Lifecycle<T> {
  /** Resolves when the journal and the transport are open. */
  readonly ready: Promise<void>;
  /** False while Nest boots. */
  private isStarted = false;
  private isStopped = false;
  private openFailure: { readonly cause: unknown } | undefined = undefined;
  /** Resolves once delivery has begun and any replay is over. */
  private replayed: Promise<void> = Promise.resolve();
  private consumerStopped: Promise<void> | undefined = undefined;
  private stopped: Promise<StopResult<T>> | undefined = undefined;

  constructor(
    private readonly runtime: Pick<Runtime, 'name' | 'log'>,
    private readonly drain: Drain,
    private readonly lanes: Pick<LaneSet<T>, 'isOpen' | 'open' | 'announce' | 'whenQuiet'>,
    private readonly closeDown: Pick<CloseDown<T>, 'after'>,
    private readonly adapters: Adapters<T>,
    private readonly refuseWrites: (error: () => Error) => void,
  ) {
    if (adapters.role === 'consumer') {
      const detail = "its transport's role is 'consumer', which takes no writes; use 'both'";
      refuseWrites(() => new BufferInputError('BUFFER_UNSUPPORTED', runtime.name, detail));
    }
    this.ready = this.hasAdapters ? detached(() => this.openAdapters()) : Promise.resolve();
    // Nobody has to ask: the failure is logged, and every later write names it.
    this.ready.catch(() => undefined);
  }

  get state(): BufferState {
    if (this.drain.isStopping) return this.isStopped ? 'stopped' : 'stopping';
    if (this.drain.hasBegun) return 'draining';
    return this.lanes.isOpen ? 'running' : 'starting';
  }

  assertOpen(): void {
    if (this.drain.isStopping) throw this.closedError();
  }

  assertStarted(call: string): void {
    if (this.isStarted || this.drain.isStopping) return;
    throw new BufferNotReadyError(this.runtime.name, call);
  }

  /** Resolves when nothing from the journal is left to deliver, or nothing more can be. */
  async whenReplayed(call: string): Promise<void> {
    await this.ready;
    if (!this.adapters.replay?.isRunning) return;
    this.assertStarted(call);
    await this.whenSettled();
  }

  /** Lets delivery begin, as soon as the adapters are open. Calls `first` unless it is too late. */
  start(first?: () => void): void {
    if (this.isStarted || this.drain.isStopping) return;
    first?.();
    this.isStarted = true;
    if (!this.hasAdapters) this.lanes.open();
    this.replayed = detached(() =>
      this.ready.then(
        () => this.begin(),
        () => undefined,
      ),
    );
  }

  hurry(timeoutMs: number): Promise<void> {
    const { drain, adapters } = this;
    drain.deadline.limit(timeoutMs);
    if (this.consumerStopped !== undefined) return this.consumerStopped;
    this.consumerStopped =
      adapters.transport?.stopConsuming(drain.deadline.signal) ?? Promise.resolve();
    drain.begin();
    return this.consumerStopped;
  }

  /** A later call shares the first one's result, and can only bring the deadline forward. */
  stop(timeoutMs: number): Promise<StopResult<T>> {
    this.drain.stopDeadline.limit(timeoutMs);
    return (this.stopped ??= detached(() => this.drainAndClose(timeoutMs)));
  }

  /** An adopted journal may have begun another replay since the first. */
  private whenSettled(): Promise<void> {
    const { replay } = this.adapters;
    return replay === undefined ? this.replayed : this.replayed.then(() => replay.settled);
  }

  private get hasAdapters(): boolean {
    return (this.adapters.replay ?? this.adapters.transport) !== undefined;
  }

  private async openAdapters(): Promise<void> {
    const { replay, transport } = this.adapters;
    try {
      await Promise.all([replay?.open(this.drain.stopDeadline.signal), transport?.ready]);
    } catch (cause) {
      if (this.drain.isStopping) throw cause;
      this.openFailure = { cause };
      // An adapter's own errors say why, and hold neither an item nor a password.
      const reason = cause instanceof BufferError ? cause.message : describeError(cause);
      this.runtime.log.error('open', () => `could not start. ${reason}`);
      void this.stop(0);
      throw cause;
    }
  }

  private async begin(): Promise<void> {
    const { drain, lanes } = this;
    const { replay, transport, role } = this.adapters;
    if (drain.stopDeadline.signal.aborted) return;
    lanes.open();
    lanes.announce('partition:start', {});
    if (role !== 'producer' && !drain.hasBegun) transport?.startConsuming();
    await replay?.deliver();
  }

  private async drainAndClose(timeoutMs: number): Promise<StopResult<T>> {
    const { drain, lanes } = this;
    const reason = drain.hasBegun || drain.isAtExit ? 'shutdown' : 'normal';
    drain.isStopping = true;
    this.refuseWrites(() => this.closedError());
    const consumerStopped = this.hurry(timeoutMs);
    const quiet = this.whenSettled()
      .then(() => lanes.whenQuiet())
      .then(() => consumerStopped);
    const drained = Promise.race([quiet, drain.stopDeadline.passed]).then(() => {
      drain.stopDeadline.pass();
      drain.deadline.pass();
    });
    const result = await this.closeDown.after(drained, consumerStopped);
    this.isStopped = true;
    if (lanes.isOpen) lanes.announce('partition:stop', { reason });
    return result;
  }

  private closedError(): BufferClosedError {
    const detail = this.openFailure
      ? 'it could not start'
      : "it was stopped, by stop() or the app's shutdown";
    return new BufferClosedError(this.runtime.name, detail, this.openFailure);
  }
}
