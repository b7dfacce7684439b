import type { Timer } from '../../flow/clock/clock.js';
import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import type { LaneSet } from '../lanes/lane-set.js';
import { BufferFullError, BufferInputError } from '../model/errors/errors.js';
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
import { throwIfAborted, watchPatience } from '../runtime/patience.js';
import type { Runtime } from '../runtime/runtime.js';
import { TurnTaking } from '../runtime/turn-taking.js';
import type { Intake } from './intake.js';
import { IGNORED, ONE, type PreparedWrite } from './prepare.js';
import type { Room, WaitingWriter } from './room.js';

/** The writes that return a promise: they wait for room, and then for their `until`. */
export class AwaitedWrites<T> {
  constructor(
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

  private wait(first: PreparedWrite<T>, options: AsyncWrite, answers: boolean): Promise<unknown> {
    const { room } = this;
    const { groups } = room.limits;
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
      room.writers.join({ identity, group, isHeldByGroup, patience: options, tryFit, reject });
    });
  }
}

/** Accepted writes that wait for their `until`. */
export class OutcomeWaits<T> {
  private count = 0;
  /** Keeps the process alive for the callers, since the lanes' own waits do not. */
  private keepAlive: Timer | undefined = undefined;
  /** The last usual options that passed, since asking again costs a twentieth of the write. */
  private supported: AsyncWrite | undefined = undefined;
  private readonly turns = new TurnTaking(this.runtime.clock);

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    private readonly lanes: LaneSet<T>,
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
    if (until === 'durable' && this.journal !== undefined) return this.whenSynced(write, answer);
    if (until !== 'accepted' && record !== undefined) {
      return this.whenSettled(record, write, until === 'result' ? OWN_RESULT : answer);
    }
    return this.turns.pause()?.then(() => answer) ?? Promise.resolve(answer);
  }

  leave(lane: { awaitedWrites: number }): void {
    lane.awaitedWrites--;
    if (--this.count === 0) this.keepAlive?.cancel();
  }

  /** Writes that merge take no capacity, so they need a limit of their own. */
  private isFull(): boolean {
    return this.count >= this.settings.capacity + this.settings.maxWaiters;
  }

  private assertSupported(write: AsyncWrite): void {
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

  private whenSynced({ signal }: AsyncWrite, answer: unknown): Promise<unknown> {
    const synced = this.journal!.sync().then(() => answer);
    if (signal === undefined) return synced;
    return new Promise((resolve, reject) => {
      const giveUp = (error: Error): void => (endWatch(), reject(error));
      const endWatch = watchPatience(this.runtime, 'the journal', { signal }, giveUp);
      synced.then((value) => (endWatch(), resolve(value)), giveUp);
    });
  }

  private whenSettled(record: ItemRecord<T>, write: AsyncWrite, answer: unknown): Promise<unknown> {
    const lane = this.lanes.at(record.route);
    lane.marks.awaitedWrites++;
    if (this.count++ === 0) this.keepAlive = this.runtime.clock.setTimer(() => {}, MAX_TIMER_MS);
    if (record.waits && !(write.linger && this.settings.hasTimer)) lane.request('awaited');
    const waiter = new OutcomeWaiter(this, lane.marks, answer);
    record.addWaiter(waiter);
    if (write.signal !== undefined) this.watchSignal(write.signal, record, waiter);
    return waiter.promise;
  }

  private watchSignal(signal: AbortSignal, record: ItemRecord<T>, waiter: OutcomeWaiter<T>): void {
    waiter.endWatch = watchPatience(this.runtime, 'the outcome', { signal }, (error) => {
      if (record.removeWaiter(waiter)) waiter.settle(error);
    });
  }
}

/** Stands for the answer of a write that asks for its place in what the processor returns. */
const OWN_RESULT = Symbol('result');

/** The promise of one write that waits for its item's outcome. */
class OutcomeWaiter<T> implements Waiter {
  /** Stops listening to the write's signal. */
  endWatch: (() => void) | undefined = undefined;
  private resolve!: (answer: unknown) => void;
  private reject!: (error: unknown) => void;
  readonly promise = new Promise((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });

  constructor(
    private readonly waits: OutcomeWaits<T>,
    private readonly lane: { awaitedWrites: number },
    private readonly answer: unknown,
  ) {}

  settle(error?: Error, results?: Results, index = 0): void {
    this.waits.leave(this.lane);
    this.endWatch?.();
    if (error !== undefined) return this.reject(error);
    try {
      this.resolve(this.answer === OWN_RESULT ? results?.at(index) : this.answer);
    } catch (itemError) {
      this.reject(itemError);
    }
  }
}
