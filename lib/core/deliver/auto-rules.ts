// The policy's rules under `auto`: who is at fault is shown by other calls, and not by a list.
//
//   a known outage ─▶ the same again, for as long as it takes
//   no answer ──────▶ the same again; it is halved only as a last resort
//   any other error ▶ whole, several times ─▶ halves ─▶ … ─▶ one item ─ enough strikes ─▶ a letter
//
// A strike is a failure with a success, anywhere in the sink, since the failure before. `Trust`
// counts them, and `Search` gets the successes. When in doubt, wait: an item that waits is safe.
import type { Batch, Try } from '../model/batch.js';
import { fieldOf } from '../model/errors/error-chain.js';
import { isUsersVerdict } from '../model/errors/evidence.js';
import { FREE_LINE, LANE_LINE, type Lines } from '../model/ports/lease.js';
import type { RetrySettings } from '../options/settings.js';
import { type Blame, failed, placeInDoubt, type Rules, sortInto, type Step } from './policy.js';
import { type Move, NO_ANSWER_MS, Search } from './search.js';
import { type Auto, Suspect, type Trust } from './trust.js';
import { evidenceIn, type Failure, kindOf, type Verdict } from './verdict.js';

/** A letter is not tried again within this time, or this many of the lane's calls. */
const FRESH = { ms: 1000, calls: 20 };
/** A batch of an untried size is cut after this many put-offs with a success between, or 429s. */
const UNTRIED = { passed: 2, throttled: 6 };
/** After `giveUp()`, a sink that refuses this many calls more gets no further one. */
const MAX_RELENTING_CALLS = 5000;

/** One lane's. Each part that it is shown is one of its own making. */
export class AutoRules<T> implements Rules<T> {
  readonly retry: RetrySettings = this.auto.settings.retry;
  readonly overtaken = { areTried: false };
  private readonly search = new Search(this.auto, this.trust);
  /** The part that has to be called before anything else is decided. */
  private chosen: Suspect<T> | undefined = undefined;
  /** Whether its last call said nothing of its items, and how many of those met an outage. */
  private isPutOff = false;
  private outages = 0;
  /** From `giveUp()` until a call lands. */
  private relenting: { callsLeft: number } | undefined = undefined;

  constructor(
    private readonly auto: Auto<T>,
    private readonly trust: Trust<T>,
  ) {}

  get isSearching(): boolean {
    return !this.isPutOff && this.search.parts[0]?.hasSeenSuccess === true;
  }

  begin(batch: Batch<T>): Suspect<T> {
    const part = new Suspect(batch, this.auto.keys);
    part.isSized = batch.order === undefined || batch.mayBeStored;
    if (batch.parked) this.trust.noteBegin(part);
    return part;
  }

  next(parts: readonly Suspect<T>[]): Move<T> {
    const { search, chosen } = this;
    search.parts = parts;
    const isOwed = chosen !== undefined && parts.includes(chosen);
    const move = this.relenting ? this.nextRelenting() : isOwed ? chosen : search.next();
    if (move instanceof Suspect) this.trust.noteBegin((this.chosen = move));
    return move;
  }

  waited(): void {
    this.search.endPause();
  }

  forget(): void {
    this.search.restart();
    this.reset();
  }

  note(part: Suspect<T>, verdict: Verdict<T>, startedAt: number): void {
    const { trust, search } = this;
    const now = this.auto.runtime.clock.now();
    const isOwn = part.batch.parked === undefined;
    if (verdict.ok || (verdict.kind === 'partial' && verdict.errors!.size < part.size)) {
      if (!verdict.ok) part.noteBadItems();
      if (verdict.ok) trust.noteLanding(part, now - startedAt);
      else trust.noteSuccess(part);
      // A letter that lands shows that its key is back, so no later item is tried ahead of the oldest.
      if (!isOwn || search.parts.length === 1) search.restart();
      if (isOwn) this.reset();
      else this.chosen = undefined;
      return;
    }
    if (!isOwn) return void (trust.letterTriedAt = now);
    const evidence = verdict.kind === 'hold' ? 'throttled' : evidenceIn(verdict);
    this.isPutOff = verdict.isFree === true || evidence === 'outage' || evidence === 'throttled';
    part.isPutOff = this.isPutOff;
    this.outages = evidence === 'outage' ? this.outages + 1 : 0;
    // After an outage the oldest item has to go first, whatever was being tried.
    if (evidence === 'outage') search.restart();
    if (evidence === 'outage' || !this.isPutOff) this.chosen = undefined;
    if (this.isPutOff) trust.notePutOff(part, evidence === 'throttled' && !verdict.isFree);
    else trust.noteFailure(part, evidence);
  }

  isHopeless(error: unknown): boolean {
    if (isUsersVerdict(error)) return true;
    const mayBeAsked = this.retry.isRetryable && fieldOf(error, 'code') !== 'BUFFER_NON_RETRYABLE';
    return mayBeAsked === true && kindOf(error, this.retry) === 'hopeless';
  }

  blame(part: Suspect<T>, failure: Failure<T>): Blame {
    const { trust } = this;
    const { size, evidence, strikes } = part;
    if (failure.kind === 'hopeless' && this.isHopeless(part.batch.error)) return 'items';
    if (part.batch.parked) return 'sink';
    if (this.isPutOff) {
      const isSingledOut = part.putOffs.passed >= UNTRIED.passed;
      const isTooMuch = part.putOffs.throttled >= UNTRIED.throttled;
      return (isSingledOut || isTooMuch) && trust.isLargerThanLately(size) ? 'items' : 'sink';
    }
    // Cutting it would double the rows that are stored.
    if (evidence === 'partlyStored' && size > 1) return 'batch';
    const need = trust.needOf(part);
    if (size === 1) return strikes >= need && !this.search.isBraked(part) ? 'items' : 'sink';
    if (part.gotNoAnswer) {
      // Whatever its earlier failures were, this call may have committed.
      if (part.silences < 2 && !part.hasHung) return 'sink';
      const isTooLarge = trust.isLargerThanLately(size);
      const isOverdue = this.auto.runtime.clock.now() - part.firstFailedAt >= NO_ANSWER_MS;
      return part.hasHung || strikes >= 2 || isTooLarge || isOverdue ? 'items' : 'sink';
    }
    const isSure = (part.whole ?? failure.errors ?? this.relenting) !== undefined;
    return isSure || strikes >= need || part.inRow >= need ? 'items' : 'sink';
  }

  again(part: Suspect<T>): Step<T>[] {
    const { search, outages } = this;
    if (this.relenting && this.isPutOff) return this.forsake(search.parts);
    // A sink that wants fewer calls spaces them itself.
    if (this.isPutOff) return [{ do: 'retry', part, backoff: outages > 0 ? outages : undefined }];
    // One lost reply is no reason to let later batches pass.
    const mayHang = part.gotNoAnswer && (part.failures > 1 || part.hasHung);
    if (part.size > 1 && !mayHang) search.pauseIfInDoubt(part);
    else search.setAside(part);
    return [{ do: 'retry', part }];
  }

  cut(part: Suspect<T>, { errors }: Failure<T>): Step<T>[] {
    const { batch } = part;
    if (batch.parked) return [this.trust.halve(part)];
    part.noteCut();
    if (!this.isHopeless(batch.error)) this.search.pauseIfInDoubt(part);
    if (errors === undefined) return [this.trust.halve(part)];
    // A fault of the table makes a server name the first row, so that one has to be tried as any is.
    const firstGood = [...batch.list.members.keys()].find((index) => !errors.has(index))!;
    if (firstGood > 0) {
      const step = part.divide(batch.cutAt(firstGood));
      step.into[0]!.isSingledOut = true;
      return [step];
    }
    const [rest, rows] = sortInto(batch, 2, (index) => (errors.has(index) ? 1 : 0));
    const named = failed(part, rows!, errors) as Suspect<T>;
    named.isNamed = true;
    named.failedAs = part.failedAs;
    return [{ do: 'divide', part, into: [part.partFor(rest!.batch), named] }];
  }

  giveUp(part: Suspect<T>): Step<T> {
    const isOnEvidence = part.size === 1 && !this.isHopeless(part.batch.error);
    return this.trust.letter(part, isOnEvidence && !part.batch.parked);
  }

  relent(): void {
    this.relenting = { callsLeft: MAX_RELENTING_CALLS };
    this.search.restart();
  }

  isRelenting(): boolean {
    return this.relenting !== undefined;
  }

  linesAhead(batch: Batch<T>, lines: Lines): readonly number[] {
    if (lines.size === 1 && lines.has(FREE_LINE)) return [];
    const keys = new Set([this.auto.keys.of(batch)].flat());
    keys.delete(FREE_LINE);
    if (keys.has(LANE_LINE)) return [...lines.keys()].filter((line) => line !== FREE_LINE);
    return [...keys, LANE_LINE].filter((key) => keys.size > 0 && lines.has(key));
  }

  /** A letter that has only just failed is spared, unless its shard may be what is down. */
  lineToTry(ahead: readonly number[]): number | undefined {
    const { trust } = this;
    const freshMs = Math.max(FRESH.ms, FRESH.calls * this.auto.tuner.callMs);
    const isFresh = this.auto.runtime.clock.now() - trust.letterTriedAt < freshMs;
    return isFresh && !trust.mayHaveShardDown ? undefined : this.search.anyOf(ahead);
  }

  placeInDoubt(oldest: Try): number {
    if (oldest.line !== FREE_LINE || oldest.waitedMs === 0) return placeInDoubt(oldest);
    return Math.floor(this.auto.runtime.random() * oldest.length);
  }

  /** Letters that are bad for good stand among those of an outage. */
  patience(line: number): number {
    return line === FREE_LINE ? 100 : 3;
  }

  /** The operator has said that the sink is sound, so whatever fails alone is bad. */
  private nextRelenting(): Move<T> {
    const { parts } = this.search;
    const head = parts[0]!;
    const isDown = this.isPutOff || head.gotNoAnswer;
    if (isDown || this.relenting!.callsLeft-- <= 0) return this.forsake(parts);
    if (head.failures === 0) return head;
    return head.size === 1 ? this.forsake([head]) : [this.trust.halve(head)];
  }

  private forsake(parts: readonly Suspect<T>[]): Step<T>[] {
    const { error } = parts.find(({ batch }) => batch.error !== undefined)?.batch ?? {};
    if (parts.length === this.search.parts.length) this.reset();
    return parts.map((part) => {
      part.batch.error ??= error;
      part.noteBadItems();
      return { do: 'giveUp', part, reason: 'exhausted' };
    });
  }

  private reset(): void {
    this.relenting = this.chosen = undefined;
    this.isPutOff = false;
    this.outages = 0;
    this.search.reset();
  }
}
