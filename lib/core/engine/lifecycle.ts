import { BufferError } from '../../flow/errors/buffer.error.js';
import type { HandlerOverrides } from './buffer-control.js';
import type { BufferState, StopResult } from '../model/buffer-stats.js';
import {
  BufferClosedError,
  BufferInputError,
  BufferNotReadyError,
} from '../model/errors/errors.js';
import { describeError } from '../runtime/describe-error.js';
import type { TransportRole } from '../model/ports/transport.js';
import { Deadline } from '../runtime/deadline.js';
import { detached } from '../runtime/detached.js';
import { closeDown } from './close-down.js';
import type { Engine } from './engine.js';

/** A buffer's way from starting to stopped. */
export class Lifecycle<T> {
  /** Resolves when the journal and the transport are open. */
  ready: Promise<void> = Promise.resolve();
  /** Whether a drain has begun, from when on nothing waits for a trigger. */
  isHurried = false;

  /** False while Nest boots. */
  private isReleased = false;
  private isStopping = false;
  private isStopped = false;
  private openFailure: { readonly cause: unknown } | undefined = undefined;
  /** Resolves once delivery has begun and any replay is over. */
  private replayed: Promise<void> = Promise.resolve();
  private consumerStopped: Promise<void> | undefined = undefined;
  private stopped: Promise<StopResult<T>> | undefined = undefined;
  private readonly drainDeadline: Deadline;
  private readonly stopDeadline: Deadline;

  constructor(
    private readonly engine: Engine<T>,
    private readonly role: TransportRole | undefined,
  ) {
    this.drainDeadline = new Deadline(engine.runtime.clock);
    this.stopDeadline = new Deadline(engine.runtime.clock);
  }

  get state(): BufferState {
    if (this.isStopping) return this.isStopped ? 'stopped' : 'stopping';
    if (this.isHurried) return 'draining';
    return this.engine.partitions.isOpen ? 'running' : 'starting';
  }

  get isWritable(): boolean {
    return !this.isStopping && this.role !== 'consumer';
  }

  /** Until a drain's deadline; `Infinity` outside one. */
  get remainingMs(): number {
    return (this.isStopping ? this.stopDeadline : this.drainDeadline).remainingMs;
  }

  assertOpen(): void {
    if (this.isStopping) throw this.closedError();
  }

  assertWritable(): void {
    this.assertOpen();
    if (this.isWritable) return;
    const detail = "its transport's role is 'consumer', which takes no writes; use 'both'";
    throw new BufferInputError('BUFFER_UNSUPPORTED', this.engine.name, detail);
  }

  assertReleased(call: string): void {
    if (!this.isReleased && !this.isStopping) throw new BufferNotReadyError(this.engine.name, call);
  }

  /** Resolves when nothing from the journal is left to deliver, or nothing more can be. */
  async whenReplayed(call: string): Promise<void> {
    await this.ready;
    if (!this.engine.partitions.isReplaying) return;
    this.assertReleased(call);
    await this.replayed;
  }

  /** Takes writes from now on, and waits for the adapters. */
  open(): void {
    const { intake, replay, transport } = this.engine;
    intake.review();
    if (replay === undefined && transport === undefined) return;
    const { signal } = this.stopDeadline;
    this.ready = detached(async () => {
      try {
        await Promise.all([replay?.open(signal), transport?.ready]);
      } catch (cause) {
        this.failToOpen(cause);
        throw cause;
      }
    });
    // Nobody has to ask: the failure is logged, and every later write names it.
    this.ready.catch(() => undefined);
  }

  /** Lets delivery begin, as soon as the adapters are open. */
  start(overrides: HandlerOverrides<T>): void {
    if (this.isReleased || this.isStopping) return;
    const { handlers, partitions, replay, transport } = this.engine;
    handlers.override(overrides);
    this.isReleased = true;
    if (replay === undefined && transport === undefined) partitions.open();
    this.replayed = detached(() =>
      this.ready.then(
        () => this.begin(),
        () => undefined,
      ),
    );
  }

  hurry(timeoutMs: number): Promise<void> {
    const { partitions, backoff, transport } = this.engine;
    this.drainDeadline.limit(timeoutMs);
    if (this.consumerStopped !== undefined) return this.consumerStopped;
    this.isHurried = true;
    this.consumerStopped = transport?.stopConsuming(this.drainDeadline.signal) ?? Promise.resolve();
    partitions.request('stop');
    backoff.wakeAll();
    return this.consumerStopped;
  }

  /** A later call shares the first one's result, and can only bring the deadline forward. */
  stop(timeoutMs: number): Promise<StopResult<T>> {
    this.stopDeadline.limit(timeoutMs);
    return (this.stopped ??= detached(() => this.drainAndClose(timeoutMs)));
  }

  private async begin(): Promise<void> {
    const { partitions, replay, transport } = this.engine;
    if (this.stopDeadline.signal.aborted) return;
    partitions.open();
    partitions.announce('partition:start');
    if (this.role !== 'producer' && !this.isHurried) transport?.startConsuming();
    await replay?.deliver(this.stopDeadline.signal);
  }

  private failToOpen(cause: unknown): void {
    if (this.isStopping) return;
    this.openFailure = { cause };
    // An adapter's own errors say why, and hold neither an item nor a password.
    const reason = cause instanceof BufferError ? cause.message : describeError(cause);
    this.engine.runtime.log.error('open', () => `could not start. ${reason}`);
    void this.stop(0);
  }

  private async drainAndClose(timeoutMs: number): Promise<StopResult<T>> {
    const { ledger, line, intake, partitions } = this.engine;
    const { processed, deadLettered } = ledger;
    this.isStopping = true;
    line.refuseAll(() => this.closedError());
    intake.review();
    const consumerStopped = this.hurry(timeoutMs);

    const drained = this.replayed.then(() => partitions.whenQuiet()).then(() => consumerStopped);
    await Promise.race([drained, this.stopDeadline.passed]);
    this.stopDeadline.pass();
    this.drainDeadline.pass();

    const undelivered = await closeDown(this.engine, consumerStopped);
    this.isStopped = true;
    if (partitions.isOpen) partitions.announce('partition:stop');
    return {
      processed: ledger.processed - processed,
      deadLettered: ledger.deadLettered - deadLettered,
      undelivered,
    };
  }

  private closedError(): BufferClosedError {
    const detail = this.openFailure
      ? 'it could not start'
      : "it was stopped, by stop() or the app's shutdown";
    return new BufferClosedError(this.engine.name, detail, this.openFailure);
  }
}
