// A buffer's way from starting to stopped.
//
//   starting ─▶ running ─▶ draining ─▶ stopping ─▶ stopped
//               the journal and   an app shuts down;   writes are refused; at the deadline, what is
//               transport are open   writes go at once    left stays in the journal, or becomes letters
//
// A script that simply ends drains too, for as long as that pays.
import type { Timer } from '../../flow/clock/clock.js';
import { BufferError } from '../../flow/errors/buffer.error.js';
import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import type { Delivery } from '../deliver/delivery.js';
import type { SenderChain } from '../deliver/sender.js';
import type { LaneSet } from '../lanes/lane-set.js';
import type { Batch } from '../model/batch.js';
import type { BufferState, StopResult } from '../model/buffer-stats.js';
import { BufferClosedError, BufferInputError } from '../model/errors/errors.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { TransportRole, TransportSession } from '../model/ports/transport.js';
import { plural } from '../runtime/buffer-log.js';
import { succeedsWithin } from '../runtime/deadline.js';
import { describeError } from '../runtime/describe-error.js';
import { detached } from '../runtime/detached.js';
import { beforeExit, exit, reportAtExit, Watcher } from '../runtime/exit-watch.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Intake } from '../write/intake.js';
import type { Replay } from './replay.js';

/** How long the dead-letter handler, an `onDone` and a transport may take past the stop deadline. */
const GRACE_MS = 1000;
/** A disk is given longer, since what it fails to sync has to be dead-lettered. */
const DISK_GRACE_MS = 5000;

interface Adapters<T> {
  readonly journal?: JournalSession;
  readonly replay?: Replay<T>;
  readonly transport?: TransportSession;
  readonly role?: TransportRole;
}

export class Lifecycle<T> {
  /** Resolves when the journal and the transport are open. */
  readonly ready: Promise<void>;
  private readonly drain = this.runtime.drain;
  private readonly ledger = this.lanes.ledger;
  private readonly exitGuard: ExitGuard<T>;
  private isStopped = false;
  private openFailure: { readonly cause: unknown } | undefined = undefined;
  /** Resolves once delivery has begun, or never will. */
  private begun: Promise<void> = Promise.resolve();
  private consumerStopped: Promise<void> | undefined = undefined;
  private stopped: Promise<StopResult<T>> | undefined = undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly lanes: LaneSet<T>,
    private readonly intake: Intake<T>,
    private readonly delivery: Delivery<T>,
    private readonly adapters: Adapters<T>,
  ) {
    this.exitGuard = new ExitGuard(
      lanes,
      delivery.chain,
      adapters.journal,
      () => void this.stop(0),
    );
    if (adapters.role === 'consumer') {
      const detail = "its transport's role is 'consumer', which takes no writes; use 'both'";
      intake.refuse(() => new BufferInputError('BUFFER_UNSUPPORTED', runtime.name, detail));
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

  /** Items have come or gone. */
  watchExit(): void {
    this.exitGuard.update();
  }

  /** Resolves when nothing from the journal is left to deliver, or nothing more can be. */
  async whenReplayed(call: string): Promise<void> {
    await this.ready;
    // A buffer that spills may never have read all.
    if (!this.adapters.replay?.isRunning || this.lanes.settings.spills) return;
    this.lanes.assertStarted(call);
    await this.whenSettled();
  }

  /** Lets delivery begin, as soon as the adapters are open. Calls `first` unless it is too late. */
  start(first?: () => void): void {
    if (this.lanes.isStarted || this.drain.isStopping) return;
    first?.();
    this.lanes.isStarted = true;
    if (!this.hasAdapters) this.lanes.open();
    this.begun = detached(() =>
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

  private whenSettled(): Promise<void> {
    const { replay } = this.adapters;
    return replay === undefined ? this.begun : this.begun.then(() => replay.whenSettled());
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

  private begin(): void {
    const { drain, lanes } = this;
    const { replay, transport, role } = this.adapters;
    if (drain.stopDeadline.signal.aborted) return;
    lanes.open();
    lanes.announce('partition:start', {});
    if (role !== 'producer' && !drain.hasBegun) transport?.startConsuming();
    replay?.begin();
  }

  private async drainAndClose(timeoutMs: number): Promise<StopResult<T>> {
    const { drain, lanes } = this;
    const reason = drain.hasBegun || drain.isAtExit ? 'shutdown' : 'normal';
    drain.isStopping = true;
    this.intake.refuse(() => this.closedError());
    const consumerStopped = this.hurry(timeoutMs);
    const quiet = this.whenSettled()
      .then(() => lanes.whenQuiet())
      .then(() => consumerStopped);
    const drained = Promise.race([quiet, drain.stopDeadline.passed]).then(() => {
      drain.stopDeadline.pass();
      drain.deadline.pass();
    });
    const { processed, deadLettered } = this.ledger;
    await drained;
    const result = await this.close({ processed, deadLettered }, consumerStopped);
    this.isStopped = true;
    if (lanes.isOpen) lanes.announce('partition:stop', { reason });
    return result;
  }

  /** Accounts for all that the drain has left, and closes up. The result counts from `before`. */
  private async close(
    before: { processed: number; deadLettered: number },
    consumerStopped: Promise<void>,
  ): Promise<StopResult<T>> {
    const { ledger, lanes } = this;
    const { name, clock, log } = this.runtime;
    const { journal } = this.adapters;
    const reason = new BufferClosedError(name, 'it stopped before the item was delivered');
    const left = lanes.all.flatMap((lane) => lane.abandon(reason));
    lanes.cursor?.abandon(reason);
    const transportClosed = this.closeTransport(consumerStopped);
    const isKept =
      journal !== undefined &&
      left.length > 0 &&
      (await succeedsWithin(clock, DISK_GRACE_MS, journal.sync()));
    const unread = ledger.unread.records;
    if (isKept || unread > 0) this.leaveInJournal(isKept ? left : [], reason);
    await this.deadLetter(isKept ? [] : left, reason);
    lanes.flushes.endAll(isKept || lanes.all.some((lane) => lane.isReplaying) ? reason : undefined);
    const sourcesEnded = this.drain.awaitSources(GRACE_MS);
    if (sourcesEnded !== undefined) await sourcesEnded;

    const isSaved = journal && (await succeedsWithin(clock, DISK_GRACE_MS, journal.close()));
    if (isSaved === false && lanes.isOpen) {
      log.error('close', () => 'its journal did not close cleanly, so items may come again.');
    }
    if (!isSaved && ledger.spilled > 0 && journal!.unsyncedWrites > 0) {
      const writes = plural(journal!.unsyncedWrites, 'write');
      log.error('spill', () => `spilled items among its last ${writes} never reached the disk.`);
    }
    if (!isSaved && ledger.parked > 0) {
      // A line that is still held back may say that they will be tried again.
      log.reportAll();
      const letters = plural(ledger.parked, 'parked dead letter');
      log.error('lost', () => `stopped with ${letters}, which will be lost when the process ends.`);
    }
    await transportClosed;
    for (const part of [this.delivery.sinks, lanes.turns, this.exitGuard, this.intake])
      part.close();
    log.reportAll();
    return {
      processed: ledger.processed - before.processed,
      deadLettered: ledger.deadLettered - before.deadLettered,
      undelivered: left.flatMap((batch) => batch.list.items()),
      ...(unread > 0 && { unread }),
      ...ledger.parkedIfAny(),
    };
  }

  private async closeTransport(consumerStopped: Promise<void>): Promise<void> {
    const { transport } = this.adapters;
    if (transport === undefined) return;
    await succeedsWithin(this.runtime.clock, GRACE_MS, consumerStopped);
    await transport.close();
  }

  /** They count as waiting from now on, as they do for the next start. */
  private leaveInJournal(left: readonly Batch<T>[], reason: Error): void {
    let count = 0;
    for (const { list } of left) {
      count += list.size;
      for (const record of list.records()) record.tellWaiters(reason);
    }
    this.ledger.inFlight -= count;
    const items = plural(count + this.ledger.unread.records, 'item');
    const line = `stopped with ${items} left in the journal for the next start.`;
    this.runtime.log.warn('kept', () => line);
  }

  private async deadLetter(left: Batch<T>[], reason: Error): Promise<void> {
    const { failures } = this.delivery;
    for (const batch of left) batch.error ??= reason;
    if (left.length > 0) void failures.giveUp(this.lanes.outcomes, left, 'shutdown');
    await failures.finish(GRACE_MS, reason);
  }

  private closedError(): BufferClosedError {
    const detail = this.openFailure
      ? 'it could not start'
      : "it was stopped, by stop() or the app's shutdown";
    return new BufferClosedError(this.runtime.name, detail, this.openFailure);
  }
}

/**
 * Watches the end of the process while items are held. None of a lane's waits keeps the process
 * alive, so Node says when a script has ended; from then on this does, for as long as it pays.
 */
class ExitGuard<T> {
  private isWatching = false;
  private isClosed = false;
  private processed = 0;
  private timer: Timer | undefined = undefined;
  private readonly atScriptEnd = new Watcher(() => this.onScriptEnd());
  private readonly atExit = new Watcher(() => this.onExit());

  private readonly runtime = this.lanes.runtime;
  private readonly settings = this.lanes.settings;
  private readonly ledger = this.lanes.ledger;
  private readonly drain = this.runtime.drain;

  constructor(
    private readonly lanes: LaneSet<T>,
    private readonly chain: SenderChain<T>,
    private readonly journal: JournalSession | undefined,
    private readonly giveUp: () => void,
  ) {}

  /** Items have come or gone. */
  update(): void {
    const { held, processed } = this.ledger;
    if (processed !== this.processed && this.drain.isAtExit) this.relax();
    this.processed = processed;
    const isHolding = held > 0 && !this.isClosed;
    if (isHolding === this.isWatching) return;
    this.isWatching = isHolding;
    beforeExit.set(this.atScriptEnd, isHolding);
    exit.set(this.atExit, isHolding && !this.settings.isSilent, true);
  }

  /** The stop has reported what was left. */
  close(): void {
    this.isClosed = true;
    this.relax();
    this.update();
    exit.set(this.atExit, false);
  }

  private onScriptEnd(): void {
    const { drain, lanes, settings } = this;
    // A healthy sink behind a slow `rateLimit` is worth waiting for.
    if (drain.remainingMs === 0 && this.chain.paced > 0 && this.ledger.retrying.size === 0) {
      this.relax();
    }
    if (!drain.isAtExit) {
      drain.beginAtExit(settings.retry.attempts === Infinity ? Infinity : settings.timeoutMs);
      void lanes.whenQuiet().then(() => this.relax());
    }
    if (!lanes.isBusy) return;
    if (drain.remainingMs > 0) {
      this.timer?.cancel();
      this.timer = this.runtime.clock.setTimer(() => {}, Math.min(drain.remainingMs, MAX_TIMER_MS));
      return;
    }
    const limit = `processingTimeoutMs (${settings.timeoutMs} ms)`;
    const line = `the script has ended and no call has succeeded for ${limit}, so it gives up.`;
    this.runtime.log.error('exit', () => line);
    this.giveUp();
  }

  private onExit(): void {
    const { held, parked, unread } = this.ledger;
    const share = parked > 0 ? ` (${parked} of them parked)` : '';
    reportAtExit(
      this.runtime.name,
      `${plural(held + unread.records, 'item')} undelivered${share}. ${this.fate()}`,
    );
  }

  private fate(): string {
    if (this.journal === undefined) return 'It has no journal, so they are lost.';
    const { unsyncedWrites } = this.journal;
    if (unsyncedWrites === 0) return 'Its journal has them, for the next start.';
    return `Its journal had yet to sync the last ${plural(unsyncedWrites, 'write')}, which may be lost.`;
  }

  private relax(): void {
    this.drain.endAtExit();
    this.timer = void this.timer?.cancel();
  }
}
