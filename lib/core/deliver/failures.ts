import type { Batch } from '../model/batch.js';
import type { DeadLetter, DeadLetterReason } from '../model/dead-letter.js';
import { evidenceOf, isDataError, sinkFor } from '../model/errors/evidence.js';
import { OVERTAKEN_PATCHES } from '../model/key-rules.js';
import type { Ledger } from '../model/ledger.js';
import type { LetterStore } from '../model/ports/lease.js';
import { isRecord } from '../model/record.js';
import type { Settings } from '../options/settings.js';
import { plural } from '../runtime/buffer-log.js';
import { describeError } from '../runtime/describe-error.js';
import { detached } from '../runtime/detached.js';
import type { Runtime } from '../runtime/runtime.js';
import { CallGuard, describeBatch, type Ending, type Handlers } from './processor.js';

/** From this many seconds on, `auto` says that a lane waits. */
const LONG_WAIT_S = 10;

/** What a lane that fails is waiting with. */
export interface Wait<T> {
  readonly batch: Batch<T>;
  /** When it last gave any item its outcome, or began to fail. */
  readonly since: number;
  readonly isSearching: boolean;
}

/** Makes failures known: in the ledger, the log and events, and to the dead-letter handler. */
export class Failures<T> implements Ending<boolean> {
  private readonly guards = new Set<CallGuard<boolean>>();
  private readonly inProgress = new Set<Promise<void>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
    private readonly ledger: Ledger,
    private readonly handlers: Handlers<T>,
  ) {}

  /** The lane counts as retrying from now until `recovered`. It has no `wait` for a transport. */
  willRetry(lane: object, { error }: Batch<T>, wait: Wait<T> | undefined): void {
    const { log, clock } = this.runtime;
    const cause = `failed (${describeError(error)}) and led to a retry.`;
    const details = wait ? log.detailsOf(error) : '';
    const noun = wait ? 'attempt' : 'send';
    log.warn(noun, (n) => `${plural(n, noun)} ${cause}${details}`);
    this.ledger.retrying.set(lane, error);
    const seconds = wait === undefined ? 0 : Math.floor((clock.now() - wait.since) / 1000);
    if (!this.settings.isAuto || seconds < LONG_WAIT_S) return;
    const lanes = this.settings.hasGroups ? 'a group' : `partition ${wait!.batch.partition}`;
    const fact = `${lanes} has waited ${seconds} s for a call to succeed (${describeError(error)})`;
    const fix =
      'If the sink is down, mend it, and all will arrive. If the items are bad, call giveUp().';
    log.error('waiting', () => `${fact}. ${fix}${details}`);
  }

  /** Says once that a processor writes in a way that cutting its batch would repeat. */
  warnIfPartlyStored(error: unknown): void {
    const { retry, isAuto } = this.settings;
    if (!retry.isolate || evidenceOf(error) !== 'partlyStored') return;
    const fate = isAuto
      ? 'so it is given up whole'
      : 'so retry.isolate stores those rows again, unless it was in a transaction';
    const sink = sinkFor(error);
    const fix = sink ? `Write through ${sink}, or in a transaction.` : 'Write in a transaction.';
    this.runtime.log.warnOnce(
      'partly stored',
      () => `a batch failed with some of its rows stored, ${fate}. ${fix}`,
    );
  }

  recovered(lane: object): void {
    const { ledger } = this;
    if (ledger.retrying.size === 0 || !ledger.retrying.delete(lane)) return;
    // What is still on disk has stopped taking room. Writers hear of it later, as they run user code.
    if (ledger.unread.records > 0) this.runtime.clock.defer(() => ledger.changeHeld(0, 0));
  }

  /** A batch of the lane's own has had its last call. */
  failedForGood(batch: Batch<T>): void {
    const { name, events } = this.runtime;
    const failed = events.topics['processing:failed'];
    if (failed.isHeard) failed.emit({ ...describeBatch(name, batch), error: batch.error });
  }

  /** Offers the letters of these batches to the handler in one call, or else has them parked. */
  async giveUp(
    store: LetterStore<T>,
    batches: readonly Batch<T>[],
    reason: DeadLetterReason,
    line?: number,
  ): Promise<void> {
    const work = this.handOver(store, batches, reason, line);
    this.inProgress.add(work);
    try {
      await work;
    } finally {
      this.inProgress.delete(work);
    }
  }

  /** Resolves when the handler has answered, or has been given up on after `graceMs`. */
  async finish(graceMs: number, reason: Error): Promise<void> {
    const interrupt = (): void => this.guards.forEach((guard) => guard.interrupt(reason));
    const grace = this.runtime.clock.setTimer(interrupt, graceMs);
    await Promise.allSettled(this.inProgress);
    grace.cancel();
  }

  /** The automatic tries of this many letters have ended. */
  left(letters: number, why: string): void {
    reportLeft(this.runtime, letters, why);
  }

  /** The handler has taken its letters. */
  succeed(): boolean {
    return true;
  }

  /** The handler has not. */
  fail(error: unknown): boolean {
    const { log } = this.runtime;
    const cause = `(${describeError(error)}).${log.detailsOf(error)}`;
    log.error('handler', (n) => `onDeadLetter failed ${plural(n, 'time')} ${cause}`);
    return false;
  }

  private async handOver(
    store: LetterStore<T>,
    batches: readonly Batch<T>[],
    reason: DeadLetterReason,
    line: number | undefined,
  ): Promise<void> {
    const letters = batches.flatMap((batch) => batch.toLetters(reason));
    for (const batch of batches) store.withhold?.(batch, reason);
    const isTaken = await this.offer(letters);
    const returned = batches.map((batch) =>
      isTaken ? NONE : returnedToWriters(this.settings, batch),
    );
    const isReturned = batches.flatMap(({ list }, at) =>
      list.members.map((_, index) => returned[at]!.has(index)),
    );
    // A writer that is told of the failure may send its item again.
    const areKept = !isReturned.includes(true);
    if (areKept && batches.some(({ list }) => list.records().some(({ waiters }) => waiters)))
      line = undefined;
    for (const batch of batches) {
      const stored = isTaken ? store.remove(batch, reason) : store.park(batch, reason, line);
      if (stored !== undefined) await stored;
    }
    const isTried = line !== undefined && this.settings.retry.autoRedrive;
    const kept = letters.filter((_, index) => !isReturned[index]);
    if (kept.length > 0) this.announce(kept, isTaken ? 'handled' : isTried ? 'tried' : 'parked');
    if (!areKept)
      this.announce(
        letters.filter((_, index) => isReturned[index]),
        'returned',
      );
    if (isTaken || batches[0]!.parked === undefined) return;
    this.left(letters.length, `the sink refused them (${describeError(letters[0]!.error)})`);
  }

  /** Whether the handler took them. The handler gets copies, and cannot spoil what is parked. */
  private async offer(letters: readonly DeadLetter<T>[]): Promise<boolean> {
    const { runtime, handlers, settings } = this;
    const { onDeadLetter } = handlers;
    if (onDeadLetter === undefined) return false;
    const guard = new CallGuard(runtime, this, true);
    const work = (): unknown =>
      detached(() => onDeadLetter(letters.map((letter) => ({ ...letter }))));
    this.guards.add(guard);
    const isTaken = await guard.run(work, runtime.clock.now(), settings.timeoutMs);
    this.guards.delete(guard);
    guard.rest();
    return isTaken;
  }

  private announce(
    letters: readonly DeadLetter<T>[],
    fate: 'handled' | 'returned' | 'tried' | 'parked',
  ): void {
    const parked = fate === 'tried' || fate === 'parked';
    const { name: buffer, log, events } = this.runtime;
    const { reason, error, partition, group } = letters[0]!;
    const cause = `${reason}: ${describeError(error)}`;
    const gaveUp = (n: number): string => `gave up on ${plural(n, 'item')} (${cause})`;
    const details = log.detailsOf(error);
    if (fate === 'returned') {
      const line = (n: number): string => `${gaveUp(n)}, and told their writers.${details}`;
      log.warn('returned', line, letters.length);
    } else if (fate === 'handled') {
      log.warn('handled', (n) => `${gaveUp(n)}, now with onDeadLetter.${details}`, letters.length);
    } else if (fate === 'tried') {
      const then = 'for now; they are parked, and will be tried again';
      log.error('parked for now', (n) => `${gaveUp(n)} ${then}.${details}`, letters.length);
    } else {
      const then = 'now parked; see deadLetters() and redrive()';
      log.error('parked', (n) => `${gaveUp(n)}, ${then}.${details}`, letters.length);
    }
    this.advise(letters, parked);
    if (!events.topics.deadLetter.isHeard) return;
    const isOnePartition = letters.every((letter) => letter.partition === partition);
    const copies = letters.map((letter) => ({ ...letter }));
    events.topics.deadLetter.emit({
      buffer,
      ...(isOnePartition && { partition }),
      ...(group !== undefined && letters.every((each) => each.group === group) && { group }),
      letters: copies,
      parked,
    });
  }

  private advise(letters: readonly DeadLetter<T>[], parked: boolean): void {
    const { log } = this.runtime;
    const { retry, isAuto } = this.settings;
    const { reason, error } = letters[0]!;
    if (isAuto) return;
    if (parked && reason === 'exhausted' && retry.autoRedrive) {
      const fix =
        'With auto: true, an outage is waited out in order, and a bad item is found alone.';
      log.warnOnce('outage', () => `a batch ran out of attempts, and later ones go on. ${fix}`);
    }
    if (!parked && reason === 'exhausted' && retry.autoRedrive) {
      const fact =
        'onDeadLetter took items that only ran out of attempts, so they are not tried again';
      const fix = "Unless it stores them, make it throw when a letter's reason is 'exhausted'.";
      log.warnOnce('taken', () => `${fact}. ${fix}`);
    }
    if (letters.length > 1 && !retry.isolate && isDataError(error)) {
      const fix =
        'Set retry: { isolate: true } to find it and store the rest, or better, auto: true.';
      log.warnOnce('isolate', () => `one bad item may have failed its whole batch. ${fix}`);
    }
  }
}

const NONE: ReadonlySet<number> = new Set();

/**
 * The indexes of the items that are not parked if their batch is given up now. Under `auto`, a
 * Queue's writer who is told of the failure sends the item again, and a letter would double it.
 */
export function returnedToWriters<T>(
  { isAuto, type }: Settings,
  { list }: Batch<T>,
): ReadonlySet<number> {
  if (!isAuto || type !== 'queue') return NONE;
  return new Set(
    list.members.flatMap((each, index) =>
      isRecord(each) && each.waiters && !each.waiters.onlyCounts ? index : [],
    ),
  );
}

/** Says that the automatic tries of this many letters have ended, and why. */
export function reportLeft({ log }: Runtime, letters: number, why: string): void {
  const fix = why === OVERTAKEN_PATCHES ? '' : ' See deadLetters() and redrive().';
  const line = (n: number): string =>
    `no longer retries ${plural(n, 'parked item')}: ${why}.${fix}`;
  if (letters > 0) log.error(`left:${why.slice(0, 12)}`, line, letters);
}
