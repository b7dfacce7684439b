import type { Timer } from '../../flow/clock/clock.js';
import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import type { LaneSet } from '../lanes/lane-set.js';
import { BufferFullError, BufferInputError, BufferTimeoutError } from '../model/errors/errors.js';
import type { JournalSession } from '../model/ports/journal.js';
import type { ItemRecord, Results, Waiter } from '../model/record.js';
import { groupOf } from '../model/route.js';
import {
  type AnyAsyncWriteOptions,
  type AsyncWrite,
  readAsyncWriteOptions,
  usualAsyncWrite,
} from '../options/call-options.js';
import type { Settings } from '../options/settings.js';
import { plural } from '../runtime/buffer-log.js';
import { throwIfAborted, watchPatience } from '../runtime/patience.js';
import type { Runtime } from '../runtime/runtime.js';
import { TurnTaking } from '../runtime/turn-taking.js';
import type { Deadlines, TimedWrite } from './deadlines.js';
import type { Intake } from './intake.js';
import { IGNORED, ONE, type PreparedWrite } from './prepare.js';
import type { Room, WaitingWriter } from './room.js';

/** The writes that return a promise: they wait for room, and then for their `until`. */
export class AwaitedWrites<T> {
  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    private readonly intake: Intake<T>,
    private readonly room: Room<T>,
    readonly outcomes: OutcomeWaits<T>,
  ) {}

  /** Resolves with the processor's result if asked, or with whether it was stored if `answers`. */
  write(
    given: AnyAsyncWriteOptions | undefined,
    prepare: (partitionKey: unknown) => PreparedWrite<T>,
    answers = false,
  ): Promise<unknown> {
    const { room, outcomes } = this;
    const { guard, writers } = room;
    const buffer = this.settings.name;
    try {
      const { options, write, mustWait } = guard.check(ONE, () => {
        const options = readAsyncWriteOptions(buffer, given);
        throwIfAborted(buffer, 'the write', options.signal);
        outcomes.assertCanWait(options);
        const write = prepare(options.partitionKey);
        // A write also joins the line to stay behind its own key or group.
        const mustWait = writers.hasAlike(write.identity, write.route) || !room.takes(write);
        if (mustWait) writers.assertHasPlace();
        this.intake.permits?.take([write]);
        return { options, write, mustWait };
      });
      return mustWait ? this.wait(write, options, answers) : this.store(write, options, answers);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  private store(write: PreparedWrite<T>, options: AsyncWrite, answers: boolean): Promise<unknown> {
    if (this.intake.isSimple) {
      const outcome = this.commit(write, options, answers);
      this.room.noteWrite(write);
      return outcome;
    }
    let outcome!: Promise<unknown>;
    this.intake.commit(() => ((outcome = this.commit(write, options, answers)), [write]));
    return outcome;
  }

  private commit(write: PreparedWrite<T>, options: AsyncWrite, answers: boolean): Promise<unknown> {
    const record = write.commit(this.outcomes.needsRecord(options));
    return this.outcomes.follow(record, options, answers ? write.item !== IGNORED : undefined);
  }

  private wait(first: PreparedWrite<T>, given: AsyncWrite, answers: boolean): Promise<unknown> {
    const { room } = this;
    const { groups } = room.limits;
    const options = { ...given, since: this.runtime.clock.now() };
    const timeoutMs = Math.min(given.timeoutMs!, given.deadlineMs ?? this.settings.deadlineMs);
    const patience = { timeoutMs, signal: given.signal };
    return new Promise((resolve, reject) => {
      let latest = first;
      const tryFit: WaitingWriter<PreparedWrite<T>>['tryFit'] = (makeRoom) => {
        const next = (latest = room.guard.prepare(() => first.again()));
        const write = room.takesInTurn(next) ? next : makeRoom?.(next);
        return write && (() => void this.store(write, options, answers).then(resolve, reject));
      };
      const group = groupOf(first.route);
      const isHeldByGroup = groups && ((): boolean => groups.refuses([latest]));
      const { identity } = first;
      const refuse = (error: unknown): void =>
        reject(error instanceof BufferTimeoutError ? this.timedOut(timeoutMs) : (error as Error));
      room.writers.join({ identity, group, isHeldByGroup, patience, tryFit, reject: refuse });
    });
  }

  /** Letters never leave by themselves, so a wait that they have made hopeless says so. */
  private timedOut(timeoutMs: number): BufferTimeoutError {
    const { name, log } = this.runtime;
    const { capacity } = this.room.limits;
    const letters = plural(capacity.lettersInTheWay, 'parked dead letter');
    const cause = `${letters} take up the room that writes wait for`;
    const advice = `${cause}. Call redrive() or clearDeadLetters(), or set auto: true.`;
    const detail = capacity.lettersInTheWay > 0 ? advice : undefined;
    if (detail !== undefined) log.error('letters in the way', () => detail);
    return new BufferTimeoutError(name, 'room', timeoutMs, { maybeDelivered: false, detail });
  }
}

/** Accepted writes that wait for their `until`. */
export class OutcomeWaits<T> {
  private count = 0;
  /** Those with no deadline, whose timer would keep the process alive. */
  private untimed = 0;
  /** Keeps it alive for those, since the lanes' own waits do not. */
  private keepAlive: Timer | undefined = undefined;
  /** The last usual options that passed, since asking again costs a twentieth of the write. */
  private supported: AsyncWrite | undefined = undefined;
  private readonly turns = new TurnTaking(this.runtime.clock);

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    private readonly lanes: LaneSet<T>,
    readonly deadlines: Deadlines<T>,
    private readonly journal?: JournalSession,
  ) {}

  /** With no journal, an item is durable once the transport has it, which is its outcome. */
  needsRecord({ until }: AsyncWrite): boolean {
    return until !== 'accepted' && (until !== 'durable' || this.journal === undefined);
  }

  /** For a fast path: the options, unless they take a closer look or would be refused. */
  usual(options: AnyAsyncWriteOptions | undefined): AsyncWrite | undefined {
    try {
      const write = usualAsyncWrite(options);
      if (options === undefined || write === undefined) return write;
      if (write !== this.supported) {
        this.assertSupported(write);
        this.supported = write;
      }
      return this.lanes.isOpen && !this.isFull() ? write : undefined;
    } catch {
      return undefined;
    }
  }

  assertCanWait(write: AsyncWrite): void {
    this.assertSupported(write);
    if (!this.needsRecord(write)) return;
    if (!this.lanes.isOpen) this.lanes.assertStarted(`until: '${write.until}'`);
    if (!this.isFull()) return;
    const detail = `${this.count} writes wait for an outcome (capacity plus maxWaiters)`;
    throw new BufferFullError(this.runtime.name, 'maxWaiters', detail);
  }

  /** Resolves at the write's `until`, with `answer` unless a result is asked for. */
  follow(record: ItemRecord<T> | undefined, write: AsyncWrite, answer: unknown): Promise<unknown> {
    const { until } = write;
    if (until === 'durable' && this.journal !== undefined)
      return this.whenSynced(record, write, answer);
    if (until !== 'accepted' && record !== undefined) {
      return this.whenSettled(record, write, until === 'result' ? OWN_RESULT : answer);
    }
    return this.turns.pause()?.then(() => answer) ?? Promise.resolve(answer);
  }

  /** A write has stopped waiting for an outcome in this lane. */
  leave(lane: { awaitedWrites: number }, hadDeadline: boolean): void {
    lane.awaitedWrites--;
    this.count--;
    if (!hadDeadline && --this.untimed === 0) this.keepAlive?.cancel();
  }

  /** Writes that merge take no capacity, so they need a limit of their own. */
  private isFull(): boolean {
    return this.count >= this.settings.capacity + this.settings.maxWaiters;
  }

  assertSupported(write: AsyncWrite): void {
    const { name } = this.runtime;
    const { type, hasTransport } = this.settings;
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
    if (write.linger && this.needsRecord(write) && !this.settings.hasTimer) {
      const detail =
        'linger needs a processingIntervalMs or flushOn.idleMs, or it might wait for ever';
      throw new BufferInputError('BUFFER_UNSUPPORTED', name, detail);
    }
  }

  private whenSynced(
    record: ItemRecord<T> | undefined,
    write: AsyncWrite,
    answer: unknown,
  ): Promise<unknown> {
    const synced = this.journal!.sync();
    const deadlineMs = write.deadlineMs ?? this.settings.deadlineMs;
    if (write.signal === undefined && deadlineMs === Infinity) return synced.then(() => answer);
    const waiter = new SyncWaiter(this, undefined, answer, deadlineMs);
    // Only a deadline may take the item back, and only then need it be followed.
    if (deadlineMs < Infinity && this.settings.type === 'queue') waiter.attach(record!);
    synced.then(
      () => waiter.end(),
      (error: Error) => waiter.end(error),
    );
    return this.watch(waiter, write);
  }

  private whenSettled(record: ItemRecord<T>, write: AsyncWrite, answer: unknown): Promise<unknown> {
    const lane = this.lanes.at(record.route);
    const deadlineMs = write.deadlineMs ?? this.settings.deadlineMs;
    lane.marks.awaitedWrites++;
    this.count++;
    if (deadlineMs === Infinity && this.untimed++ === 0) {
      this.keepAlive = this.runtime.clock.setTimer(() => {}, MAX_TIMER_MS);
    }
    if (record.waits && !(write.linger && this.settings.hasTimer)) lane.request('awaited');
    const waiter = new OutcomeWaiter(this, lane.marks, answer, deadlineMs);
    waiter.attach(record);
    return this.watch(waiter, write);
  }

  private watch(waiter: OutcomeWaiter<T>, { signal, since }: AsyncWrite): Promise<unknown> {
    if (waiter.deadlineMs < Infinity) this.deadlines.add(waiter, since);
    if (signal !== undefined) this.watchSignal(waiter, signal);
    return waiter.promise;
  }

  private watchSignal(waiter: OutcomeWaiter<T>, signal: AbortSignal): void {
    const giveUp = (error: Error): void => waiter.end(error);
    waiter.endWatch = watchPatience(this.runtime, waiter.waitingFor, { signal }, giveUp);
  }
}

/** Stands for the answer of a write that asks for its place in what the processor returns. */
const OWN_RESULT = Symbol('result');

/** The promise of one write that waits for its item's outcome. */
class OutcomeWaiter<T> implements Waiter, TimedWrite<T> {
  at = Infinity;
  isTimed = false;
  /** Stops listening to the write's signal. */
  endWatch: (() => void) | undefined = undefined;
  /** The record that will tell it, until it has. */
  private record: ItemRecord<T> | undefined = undefined;
  private resolve!: (answer: unknown) => void;
  private reject!: (error: unknown) => void;
  readonly promise = new Promise((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });

  constructor(
    private readonly waits: OutcomeWaits<T>,
    /** Where it is counted, until it stops waiting. */
    private lane: { awaitedWrites: number } | undefined,
    private readonly answer: unknown,
    readonly deadlineMs: number,
  ) {}

  get waitingFor(): string {
    return 'the outcome';
  }

  attach(record: ItemRecord<T>): void {
    (this.record = record).addWaiter(this);
  }

  detach(): ItemRecord<T> | undefined {
    const { record } = this;
    record?.removeWaiter(this);
    this.leave();
    return record;
  }

  /** Ends the wait before the item's outcome, which goes its way. */
  end(error?: Error): void {
    this.detach();
    this.tell(error);
  }

  settle(error?: Error, results?: Results, index = 0): void {
    this.leave();
    this.tell(error, results, index);
  }

  timeOut(error: Error): void {
    this.tell(error);
  }

  private leave(): void {
    if (this.lane !== undefined) this.waits.leave(this.lane, this.deadlineMs < Infinity);
    if (this.isTimed) this.waits.deadlines.remove(this);
    this.endWatch?.();
    this.record = this.lane = undefined;
  }

  private tell(error?: Error, results?: Results, index = 0): void {
    if (error !== undefined) return this.reject(error);
    try {
      this.resolve(this.answer === OWN_RESULT ? results?.at(index) : this.answer);
    } catch (itemError) {
      this.reject(itemError);
    }
  }
}

/** One that waits for the journal. */
class SyncWaiter<T> extends OutcomeWaiter<T> {
  private isOverdue = false;

  override get waitingFor(): string {
    return 'the journal';
  }

  /** Once its deadline has taken the item back, a sync that comes late must not say it is stored. */
  override detach(): ItemRecord<T> | undefined {
    this.isOverdue = true;
    return super.detach();
  }

  override end(error?: Error): void {
    if (!this.isOverdue) super.end(error);
  }
}
