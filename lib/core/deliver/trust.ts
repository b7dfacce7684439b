// What `auto` knows: of each part that has no outcome, and of each sink. None of it is stored.
import type { Batch, Order } from '../model/batch.js';
import type { Evidence } from '../model/errors/evidence.js';
import { FREE_LINE } from '../model/ports/lease.js';
import type { Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import { type ItemKeys, keyAt, type OrderKeys } from './order-keys.js';
import { halves, Part, type Step } from './policy.js';
import type { Tuner } from './tuner.js';

/** How many strikes make a letter. Above the least, the sink is in doubt. */
const NEED = { first: 5, least: 2, most: 20 };
/** A call that lands this soon after its first failure shows that the sink fails by chance. */
const FLUKE_MS = 5000;
/** From this many letters in a row, their shard may be what is down. */
const MANY_LETTERS = 3;
const FORGETS_KEY_MS = 600_000;
const NO_PUT_OFFS = { passed: 0, throttled: 0, landings: Infinity };

/** What all of a buffer's lanes share under `auto`. */
export interface Auto<T> {
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly tuner: Tuner;
  readonly keys: OrderKeys<T>;
  /** Before this, no lane tries a key's later items at a sink that has taken nothing. */
  nextWalkAt?: number;
}

/** A batch that has been cut for failing, as its parts see it. */
interface Whole {
  readonly size: number;
  /** How many of its items have not landed. */
  left: number;
  smallestFailed: number;
  hasLanded: boolean;
  /** Whether nothing but its size can have been at fault, so far. */
  mayBeTooLarge: boolean;
}

export type Division<T> = Step<T> & { do: 'divide'; readonly into: readonly Suspect<T>[] };

/** A part with the history that `auto` keeps. */
export class Suspect<T> extends Part<T> {
  /** Failures that came after a success, anywhere in the sink, that began after the failure before. */
  strikes = 0;
  /** Failures since the last strike. */
  inRow = 0;
  /** Calls that got no answer. */
  silences = 0;
  /** Its last failure's number among the sink's, and what that showed. */
  failedAs = 0;
  evidence: Evidence = 'unknown';
  firstFailedAt = 0;
  /** How long its last call took, with any wait for leave to make it. */
  spentMs = 0;
  /** As that began: the time, the sink's failures, and whether one more would be a strike. */
  began = { at: 0, after: 0, hasProof: false };
  hasLanded = false;
  /** Its calls that the sink put off, and the sink's landings at the last of them. */
  putOffs = NO_PUT_OFFS;
  /** Whether its last call met an outage or a limit, which says nothing of its items. */
  isPutOff = false;
  /** Whether it has stepped aside. That is one item, or a batch that got no answer. */
  isAside = false;
  /** Whether the server has named its rows as bad. */
  isNamed = false;
  /** Whether the other half of its batch has landed, so that the fault should be in this one. */
  isPresumed = false;
  otherHalf: Suspect<T> | undefined = undefined;
  /** Its key has made letter after letter, so it becomes none before this time. */
  brakedUntil: number | undefined = undefined;
  walkAfterMs: number | undefined = undefined;
  // Its parts inherit the next four.
  /** Whether the server has named its rows as bad, though they came first. */
  isSingledOut = false;
  whole: Whole | undefined = undefined;
  hasHung = false;
  /** False for a transport's batch, until the tuner has seen it. */
  isSized = true;
  private known: { readonly order: Order; readonly keys: ItemKeys } | undefined = undefined;

  constructor(
    batch: Batch<T>,
    private readonly orderKeys: OrderKeys<T>,
  ) {
    super(batch);
  }

  get size(): number {
    return this.batch.list.size;
  }

  get keys(): ItemKeys {
    const order = this.orderKeys.ownOrder;
    if (this.known?.order !== order) this.known = { order, keys: this.orderKeys.of(this.batch) };
    return this.known.keys;
  }

  get gotNoAnswer(): boolean {
    return this.evidence === 'noAnswer';
  }

  /** It may have committed, so it goes whole. */
  get isUncertain(): boolean {
    return this.failures > 0 ? this.gotNoAnswer : this.batch.mayBeStored;
  }

  get isKnownBad(): boolean {
    const { evidence } = this;
    if (evidence === 'unknown') return this.isSingledOut;
    return evidence === 'data' || evidence === 'size' || evidence === 'partlyStored';
  }

  /** Whether the sink has taken anything since this part, or its batch, began to fail. */
  get hasSeenSuccess(): boolean {
    return this.strikes > 0 || this.whole?.hasLanded === true;
  }

  override partFor(batch: Batch<T>): Suspect<T> {
    const part = new Suspect(batch, this.orderKeys);
    part.whole = this.whole;
    part.hasHung = this.hasHung;
    part.isSingledOut = this.isSingledOut;
    part.isSized = this.isSized;
    return part;
  }

  divide(batches: readonly Batch<T>[]): Division<T> {
    return { do: 'divide', part: this, into: batches.map((batch) => this.partFor(batch)) };
  }

  /** It is about to be cut for failing. */
  noteCut(): void {
    const { size, failures, evidence } = this;
    const mayBeTooLarge = failures > 1 || evidence === 'size';
    this.whole ??= { size, left: size, smallestFailed: size, hasLanded: false, mayBeTooLarge };
    this.whole.smallestFailed = Math.min(this.whole.smallestFailed, size);
    this.hasHung ||= this.gotNoAnswer;
  }

  /** Some of its items have failed for themselves or for the sink, and not for the batch's size. */
  noteBadItems(): void {
    if (this.whole) this.whole.mayBeTooLarge = false;
  }
}

/** What the calls to one sink have shown. Its lanes share it. */
export class Trust<T> {
  need = NEED.first;
  landings = 0;
  /** When a letter last failed, or was made. */
  letterTriedAt = -Infinity;
  private failures = 0;
  /** How many failures there had been when the latest call that landed began. */
  private landedAfter = 0;
  /** Letters since an item last landed behind one of its key, which proves that one its own fault. */
  private unproven = 0;
  /** For each key, how many letters it has made since it last landed. The latest stands last. */
  private lettersInRow: Map<number, { readonly count: number; readonly at: number }> | undefined;

  constructor(private readonly auto: Auto<T>) {}

  /** Whether letter after letter is made, and none is shown to be at fault itself. */
  get mayHaveShardDown(): boolean {
    return this.unproven >= MANY_LETTERS;
  }

  /** An error that is known to blame the data only shortens the search. */
  needOf(part: Suspect<T>): number {
    return part.isKnownBad ? 1 : this.need;
  }

  isInDoubt(part: Suspect<T>): boolean {
    return this.needOf(part) > NEED.least;
  }

  hasProofAgainst(part: Suspect<T>): boolean {
    return part.failedAs > 0 && this.landedAfter >= part.failedAs;
  }

  isLargerThanLately(size: number): boolean {
    const { largest } = this.auto.tuner;
    return largest > 0 && size > largest;
  }

  /** How many letters past the first few this item's key has made in a row, or less than 0. */
  excessLetters(item: Suspect<T>): number {
    return (this.lettersInRow?.get(keyAt(item.keys, 0))?.count ?? 0) - MANY_LETTERS;
  }

  noteBegin(part: Suspect<T>): void {
    part.began = { at: this.now, after: this.failures, hasProof: this.hasProofAgainst(part) };
  }

  noteFailure(part: Suspect<T>, evidence: Evidence): void {
    if (part.failures++ === 0) part.firstFailedAt = this.now;
    else if (part.began.hasProof) part.strikes++;
    part.inRow = part.began.hasProof ? 1 : part.inRow + 1;
    part.failedAs = ++this.failures;
    part.evidence = evidence;
    if (part.gotNoAnswer) part.silences++;
    part.spentMs = this.now - part.began.at;
    part.isNamed = part.isPresumed = false;
    if (part.size === 1) part.noteBadItems();
  }

  notePutOff(part: Suspect<T>, isThrottled: boolean): void {
    const { passed, throttled, landings } = part.putOffs;
    part.putOffs = {
      passed: passed + Number(this.landings > landings),
      throttled: throttled + Number(isThrottled),
      landings: this.landings,
    };
  }

  /** A call has stored some items, or all. */
  noteSuccess(part: Suspect<T>): void {
    this.landings++;
    this.landedAfter = Math.max(this.landedAfter, part.began.after);
    if (part.whole) part.whole.hasLanded = true;
  }

  noteLanding(part: Suspect<T>, tookMs: number): void {
    const { tuner } = this.auto;
    const { whole, failures, otherHalf } = part;
    part.hasLanded = true;
    this.noteSuccess(part);
    // It was refused by chance, so from now on a letter takes more proof.
    const wasPresumed = part.isPresumed && !this.isLargerThanLately(whole!.size);
    const isSoon = part.strikes > 0 || this.now - part.firstFailedAt < FLUKE_MS;
    if (wasPresumed || (failures > 0 && isSoon)) {
      this.need = Math.min(NEED.most, Math.max(this.need, 3 * Math.max(1, failures) + 2));
    }
    if (otherHalf?.failures === 0) otherHalf.isPresumed = true;
    if (this.lettersInRow?.size) this.forgetLetters(part, this.lettersInRow);
    tuner.landed(part.batch, tookMs);
    if (whole === undefined || (whole.left -= part.size) > 0) return;
    if (whole.mayBeTooLarge && whole.size > tuner.largest) {
      tuner.refuse(Math.max(whole.smallestFailed, tuner.largest + 1));
    }
  }

  /** If its first half lands, the second is halved without a call, unless its size may be the fault. */
  halve(part: Suspect<T>): Division<T> {
    const step = part.divide(halves(part));
    const [first, second] = step.into;
    const mayFit = part.evidence === 'size' || part.hasHung || this.isLargerThanLately(part.size);
    if (!mayFit && part.whole) first!.otherHalf = second;
    return step;
  }

  /** With `isTriedAgain`, it stands in its key's line, since its shard may only have been down. */
  letter(part: Suspect<T>, isTriedAgain: boolean): Step<T> {
    // A call that got no answer may have committed, so a redrive has to keep its id.
    const reason = part.gotNoAnswer ? 'exhausted' : 'nonRetryable';
    part.noteBadItems();
    this.need = Math.max(NEED.least, this.need - 1);
    if (!isTriedAgain) return { do: 'giveUp', part, reason };
    const line = keyAt(part.keys, 0);
    this.letterTriedAt = this.now;
    if (line !== FREE_LINE) {
      const inRow = (this.lettersInRow ??= new Map());
      const count = this.excessLetters(part) + MANY_LETTERS + 1;
      inRow.delete(line);
      inRow.set(line, { count, at: this.now });
      this.unproven++;
    }
    return { do: 'giveUp', part, reason, line };
  }

  private get now(): number {
    return this.auto.runtime.clock.now();
  }

  private forgetLetters(landed: Suspect<T>, inRow: Map<number, { readonly at: number }>): void {
    for (const key of [landed.keys].flat()) {
      if (inRow.delete(key) && !landed.batch.parked) this.unproven = 0;
    }
    for (const [key, { at }] of inRow) {
      if (this.now - at < FORGETS_KEY_MS) break;
      inRow.delete(key);
    }
  }
}
