// The policy's rules under `auto`: who is at fault is shown by other calls, and not by a list.
//
// A strike is a failure of a part with a success, anywhere in the sink, since its last. A batch that
// keeps failing is halved, and an item that fails alone steps aside, and holds back its key:
//
//   batch ─ fails whole, several times ─▶ halves ─▶ … ─▶ one item, aside ─ enough strikes ─▶ letter
//
// While other keys can go, they do, and each success gives those aside another try. When nothing
// can, the lane goes in rounds, with a pause that doubles: its oldest item, and then one other. So a
// sink that refuses everything gets few calls and no item is blamed, and yet any good item is found.
//
// When in doubt, wait: an item that waits is safe.
import type { Batch, Try } from '../model/batch.js';
import { fieldOf } from '../model/errors/error-chain.js';
import { type Evidence, isUsersVerdict } from '../model/errors/evidence.js';
import { FREE_LINE, LANE_LINE, type Lines } from '../model/ports/lease.js';
import type { RetrySettings, Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import type { OrderKeys } from './order-keys.js';
import {
  type Blame,
  failed,
  halves,
  Part,
  placeInDoubt,
  type Rules,
  sortInto,
  type Step,
} from './policy.js';
import type { Tuner } from './tuner.js';
import { evidenceIn, type Failure, kindOf, type Verdict } from './verdict.js';

/** How many strikes make a letter. Above the least, the sink is in doubt. */
const NEED = { first: 5, least: 2, most: 20 };
/** How many items may step aside in a row before the lane goes in rounds. */
const MAX_DRY = 5;
/** How many items a lane takes in hand to find one that lands. */
const MAX_IN_HAND = 10_000;
const RUN = 10;
/** Each item that a round tries is a call of its own ever after, so past this many, few are added. */
const MANY_ASIDE = 64;
/** A batch that gets no answer may have committed, so with no other sign it is not cut sooner. */
const NO_ANSWER_MS = 600_000;
/** A call that lands this soon after its first failure shows that the sink fails by chance. */
const FLUKE_MS = 5000;
/** The last item of a lane waits this long for company, if the sink has worked since it came. */
const LAST_ITEM_MS = 2000;
/** A key's later items are tried no sooner than this, and for this share of the time stalled. */
const WALK = { afterMs: 5000, share: 0.01, mostCalls: 100 };
/** From this many letters of one key in a row, the lane pauses before each. */
const BRAKES_AT = 3;
const FORGETS_KEY_MS = 600_000;
/** After `giveUp()`, a sink that refuses this many calls more gets no further one. */
const MAX_RELENTING_CALLS = 5000;

/** What the calls to one sink have shown. Its lanes share it. */
export class Trust {
  need = NEED.first;
  landings = 0;
  failures = 0;
  /** How many failures there had been when the latest call that landed began. */
  landedAfter = 0;
  /** Letters since an item last landed behind one of its key, which proves that letter its own fault. */
  unproven = 0;
  /** For each key, how many letters it has made since it last landed. The latest stands last. */
  readonly lettersInRow = new Map<number, { readonly count: number; readonly at: number }>();
}

/** A batch that has been cut for failing, as its parts see it. */
interface Whole {
  readonly size: number;
  left: number;
  smallestFailed: number;
  hasLanded: boolean;
  /** Whether nothing but its size can have been at fault, so far. */
  mayBeTooLarge: boolean;
}

class Suspect<T> extends Part<T> {
  strikes = 0;
  /** Failures since the last strike. */
  inRow = 0;
  /** Its last failure's number among the sink's, and what that showed. */
  failedAs = 0;
  evidence: Evidence = 'unknown';
  firstFailedAt = 0;
  tookMs = 0;
  /** Whether it has stepped aside. That is one item, or a batch that got no answer. */
  isAside = false;
  hasLanded = false;
  hasBraked = false;
  /** The server has named its rows as bad. */
  isNamed = false;
  isSized = false;
  /** The other half of its batch has landed, so the fault is in this one. */
  isPresumed = false;
  otherHalf: Suspect<T> | undefined = undefined;
  walkAfterMs: number | undefined = undefined;
  keys: readonly number[] | number | undefined = undefined;
  /** As its call began: the sink's failures, and whether it had succeeded since this part's last. */
  began = { after: 0, hasProof: false };

  constructor(
    batch: Batch<T>,
    public whole?: Whole,
    public hasHung = false,
  ) {
    super(batch);
  }

  get size(): number {
    return this.batch.list.size;
  }

  /** It may have committed, so it goes whole. */
  get isUncertain(): boolean {
    return this.failures > 0 ? this.evidence === 'noAnswer' : this.batch.mayBeStored;
  }

  /** Whether one of its items may be tried alone. */
  get maySendOne(): boolean {
    return this.size === 1 || this.evidence !== 'noAnswer';
  }

  override partFor(batch: Batch<T>): Suspect<T> {
    const part = new Suspect(batch, this.whole, this.hasHung);
    part.isSized = this.isSized;
    return part;
  }
}

/** What all of a buffer's lanes share under `auto`. */
export interface Auto<T> {
  readonly runtime: Runtime;
  readonly settings: Settings;
  readonly tuner: Tuner;
  readonly keys: OrderKeys<T>;
}

/** Each value is a call to make or steps to take. It goes on when they have been. */
type Search<T, R = void> = Generator<Suspect<T> | readonly Step<T>[], R, undefined>;

/** One lane's. */
export class AutoRules<T> implements Rules<T> {
  readonly retry: RetrySettings = this.auto.settings.retry;
  readonly overtaken = { areTried: false };
  private parts: readonly Suspect<T>[] = [];
  private search: Search<T> | undefined = undefined;
  /** The part that has to be called before anything else is decided. */
  private chosen: Suspect<T> | undefined = undefined;
  /** Whether its last call said nothing of its items, and how many of those met an outage. */
  private isPutOff = false;
  private outages = 0;
  /** Items that have stepped aside since the lane's last success. */
  private dry = 0;
  private rounds = 0;
  private roundAt: number | undefined = undefined;
  private isInRound = false;
  /** The sink's landings when the lane last looked, and when a round's first call last landed. */
  private seen = { landings: 0, byRound: -1 };
  private owedMs = 0;
  private letterTriedAt = -Infinity;
  private relenting: { callsLeft: number } | undefined = undefined;

  constructor(
    private readonly auto: Auto<T>,
    private readonly trust: Trust,
  ) {}

  isRelenting(): boolean {
    return this.relenting !== undefined;
  }

  get isSearching(): boolean {
    const [head] = this.parts;
    return (
      this.outages === 0 &&
      head !== undefined &&
      (head.strikes > 0 || head.whole?.hasLanded === true)
    );
  }

  begin(batch: Batch<T>): Suspect<T> {
    const part = new Suspect(batch);
    part.began.after = this.trust.failures;
    part.isSized = batch.order === undefined || batch.mayBeStored;
    return part;
  }

  next(parts: readonly Part<T>[]): Part<T> | readonly Step<T>[] {
    this.parts = parts as readonly Suspect<T>[];
    let part =
      this.chosen && !this.relenting && parts.includes(this.chosen) ? this.chosen : undefined;
    while (part === undefined) {
      const { done, value } = (this.search ??= this.decideNext()).next();
      if (done) this.search = undefined;
      else if (value instanceof Suspect) part = value;
      else return value;
    }
    part.began = { after: this.trust.failures, hasProof: this.hasProofAgainst(part) };
    return (this.chosen = part);
  }

  waited(): void {
    if (this.roundAt !== undefined) this.roundAt = this.now;
  }

  relent(): void {
    this.relenting = { callsLeft: MAX_RELENTING_CALLS };
    this.search = undefined;
    this.isInRound = false;
  }

  note(called: Part<T>, verdict: Verdict<T>, startedAt: number): void {
    const part = called as Suspect<T>;
    part.tookMs = this.now - startedAt;
    if (verdict.ok) return this.noteLanding(part);
    if (verdict.kind === 'partial' && verdict.errors!.size < part.size) {
      this.chosen = undefined;
      this.noteSuccess(part);
      if (part.whole) part.whole.mayBeTooLarge = false;
      return;
    }
    if (part.batch.parked) return void (this.letterTriedAt = this.now);
    const evidence = verdict.kind === 'hold' ? 'throttled' : evidenceIn(verdict);
    // The same goes again, and nothing is learned of its items.
    if (verdict.isFree || evidence === 'outage' || evidence === 'throttled') {
      if (evidence === 'outage') this.outages++;
      this.isPutOff = true;
      return;
    }
    this.chosen = undefined;
    this.outages = 0;
    this.isPutOff = false;
    if (part.failures++ === 0) part.firstFailedAt = this.now;
    else if (part.began.hasProof) part.strikes++;
    part.inRow = part.began.hasProof ? 1 : part.inRow + 1;
    part.failedAs = ++this.trust.failures;
    part.evidence = evidence;
    part.isNamed = part.isPresumed = false;
  }

  isHopeless(error: unknown): boolean {
    if (isUsersVerdict(error)) return true;
    const mayBeAsked = this.retry.isRetryable && fieldOf(error, 'code') !== 'BUFFER_NON_RETRYABLE';
    return mayBeAsked === true && kindOf(error, this.retry) === 'hopeless';
  }

  blame(called: Part<T>, failure: Failure<T>): Blame {
    const part = called as Suspect<T>;
    const { size, evidence, strikes } = part;
    if (failure.kind === 'hopeless' && this.isHopeless(part.batch.error)) return 'items';
    if (part.batch.parked || part === this.chosen) return 'sink';
    // Cutting it would double the rows that are stored.
    if (evidence === 'partlyStored' && size > 1) return 'batch';
    const need = this.needOf(part);
    if (size === 1) return strikes >= need && !this.brakes(part) ? 'items' : 'sink';
    if (evidence === 'noAnswer') {
      const isTooLarge = part.failures >= 2 && this.isLargerThanLately(size);
      const isOverdue = this.now - part.firstFailedAt >= NO_ANSWER_MS;
      return part.hasHung || strikes >= 2 || isTooLarge || isOverdue ? 'items' : 'sink';
    }
    const isSure = part.whole !== undefined || failure.errors !== undefined || this.isRelenting();
    return isSure || strikes >= need || part.inRow >= need ? 'items' : 'sink';
  }

  again(called: Part<T>, { kind }: Failure<T>): Step<T>[] {
    const part = called as Suspect<T>;
    if (part === this.chosen) {
      if (this.relenting) return this.forsake(this.parts);
      // A sink that wants fewer calls spaces them itself.
      return [
        {
          do: 'retry',
          part,
          backoff: this.outages > 0 && kind !== 'hold' ? this.outages : undefined,
        },
      ];
    }
    // One lost reply is no reason to let later batches pass.
    const mayHang = part.evidence === 'noAnswer' && (part.failures > 1 || part.hasHung);
    if (part.size > 1 && !mayHang) this.pauseIfInDoubt(part);
    else if (!part.isAside) this.dry += Number((part.isAside = true));
    return [{ do: 'retry', part }];
  }

  cut(called: Part<T>, { errors }: Failure<T>): Step<T>[] {
    const part = called as Suspect<T>;
    const { size, batch, evidence } = part;
    if (batch.parked) return [this.halve(part)];
    this.chosen = undefined;
    const mayBeTooLarge = part.failures > 1 || evidence === 'size';
    part.whole ??= { size, left: size, smallestFailed: size, hasLanded: false, mayBeTooLarge };
    part.whole.smallestFailed = Math.min(part.whole.smallestFailed, size);
    part.hasHung ||= evidence === 'noAnswer';
    this.pauseIfInDoubt(part);
    if (errors === undefined) return [this.halve(part)];
    // A fault of the table makes a server name the first row, so that one has to be tried as any is.
    const firstGood = [...batch.list.members.keys()].find((index) => !errors.has(index))!;
    if (firstGood > 0) return [this.divide(part, batch.cutAt(firstGood))];
    const [rest, rows] = sortInto(batch, 2, (index) => (errors.has(index) ? 1 : 0));
    const named = failed(part, rows!, errors) as Suspect<T>;
    named.isNamed = true;
    named.failedAs = part.failedAs;
    return [{ do: 'divide', part, into: [part.partFor(rest!.batch), named] }];
  }

  giveUp(called: Part<T>): Step<T> {
    const part = called as Suspect<T>;
    const isOnEvidence = part.size === 1 && !this.isHopeless(part.batch.error);
    return this.letter(part, isOnEvidence && !part.batch.parked);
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
    const freshMs = Math.max(1000, 20 * (this.chosen?.tookMs ?? 0));
    const isSpared = this.trust.unproven < BRAKES_AT && this.now - this.letterTriedAt < freshMs;
    return isSpared ? undefined : this.anyOf(ahead);
  }

  placeInDoubt(oldest: Try): number {
    if (oldest.line !== FREE_LINE || oldest.waitedMs === 0) return placeInDoubt(oldest);
    return Math.floor(this.auto.runtime.random() * oldest.length);
  }

  patience(line: number): number {
    return line === FREE_LINE ? 100 : 3;
  }

  private get now(): number {
    return this.auto.runtime.clock.now();
  }

  private *decideNext(): Search<T> {
    const { parts, trust, seen } = this;
    if (this.relenting) return yield this.nextRelenting();
    if (this.owedMs > 0) {
      const ms = this.owedMs;
      this.owedMs = 0;
      return yield [{ do: 'wait', ms: Math.min(ms, this.longestPauseMs) }];
    }
    const found = yield* this.pick();
    if (found !== undefined) return yield found;
    const head = parts[0]!;
    const isInDoubt = this.isInDoubt(head);
    if (!head.isAside) return void (this.dry = 0);
    if (seen.landings !== trust.landings) {
      seen.landings = trust.landings;
      this.rounds = 0;
      if (!isInDoubt || this.roundAt! > this.now + this.shortestPauseMs) this.roundAt = undefined;
      if (this.dry >= MAX_DRY) return void (this.dry = 0);
    }
    const hasFew = parts.length <= MAX_DRY && parts.every(({ isAside }) => isAside);
    if (hasFew && (yield* this.look(1))) return;
    if (this.isAnswerOwed()) return yield [this.letter(head, true)];
    const isDue = seen.byRound === trust.landings;
    this.roundAt ??= this.now + (isDue ? 0 : this.roundPauseMs(head));
    const ms = Math.min(this.roundAt - this.now, this.longestPauseMs);
    if (ms > 0) return yield [{ do: 'wait', ms, endsEarly: true }];
    this.roundAt = undefined;
    this.isInRound = true;
    yield* this.round(head);
    this.isInRound = false;
    seen.byRound = head.hasLanded ? trust.landings : -1;
  }

  /** The first part that may go now, or what has to be done to it first. */
  private *pick(): Search<T, Suspect<T> | Step<T>[] | undefined> {
    const { parts } = this;
    const head = parts[0]!;
    if (!head.isAside) return this.ready(head);
    if (this.isInDoubt(head) && head.evidence !== 'noAnswer') return undefined;
    const held = new HeldKeys();
    for (let at = 0, seen = 0; ; at++) {
      const mayLook = this.dry < MAX_DRY && seen < MAX_IN_HAND && !held.hasAll;
      if (at === parts.length && !(mayLook && (yield* this.look(1)))) return undefined;
      const part = parts[at]!;
      const keys = this.keysOf(part);
      const free = held.freeIn(keys, part.size);
      if (part.isAside) {
        if (free === part.size && this.hasProofAgainst(part)) return part;
      } else if (this.dry < MAX_DRY && free === part.size) {
        return this.ready(part);
      } else if (this.dry < MAX_DRY && free > 0 && !part.isUncertain) {
        const kinds = sortInto(part.batch, 2, (index) => (held.has(keyAt(keys, index)) ? 1 : 0));
        return [
          this.divide(
            part,
            kinds.map((kind) => kind!.batch),
          ),
        ];
      }
      held.addAll(keys);
      seen += part.size;
    }
  }

  private ready(part: Suspect<T>): Suspect<T> | Step<T>[] {
    if (part.isNamed && this.hasProofAgainst(part)) return [this.letter(part, false)];
    if (part.isPresumed && part.size > 1) return [this.halve(part)];
    return part.isSized || part.whole ? part : this.fit(part);
  }

  /** Cuts a transport's batch to the size that suits the sink, which its writer does not know. */
  private fit(part: Suspect<T>): Suspect<T> | Step<T>[] {
    const { tuner, settings } = this.auto;
    const { size, batch } = part;
    const take = tuner.offer(size, settings.batchSize);
    // Each cut is stored with all its members, so a long one is not taken from the front.
    if (size > 8 * take) return [this.divide(part, batch.cutAt(take * Math.ceil(size / take / 2)))];
    const step = take < size ? this.divide(part, batch.cutAt(take)) : undefined;
    const first = (step?.into[0] ?? part) as Suspect<T>;
    first.isSized = true;
    tuner.noteCut(first.batch);
    return step ? [step] : part;
  }

  private *round(head: Suspect<T>): Search<T> {
    const { parts, trust } = this;
    const { strikes } = head;
    const { landings } = trust;
    this.rounds++;
    yield head;
    if (parts[0] !== head || head.strikes > strikes) return;
    if (head.evidence !== 'noAnswer' && head.inRow < this.needOf(head) / 2) return;
    // What is taken in hand is fixed as a batch, so a trickle is taken only as it amounts to something.
    const inHand = (): number => parts.reduce((sum, { size }) => sum + size, 0);
    while (inHand() < MAX_IN_HAND && (yield* this.look(inHand() / 8)));
    let others = this.firstOfKeys(head);
    const hasNoNews = others.every(([part]) => part.isAside);
    if (hasNoNews && inHand() < MAX_IN_HAND && (yield* this.look(1)))
      others = this.firstOfKeys(head);
    if (
      head.size === 1 &&
      head.failures > this.needOf(head) &&
      others.every(([part]) => part.isAside)
    ) {
      if (yield* this.lastResort(head)) return;
    }
    if (trust.landings !== landings || !parts.includes(head)) return;
    const aside = others.filter(([part]) => part.isAside);
    const isRationed = aside.length >= MANY_ASIDE && this.rounds % 16 !== 0;
    // The next in order passes only items that have failed. Past a run of them, any may be the good one.
    const next = aside.length < RUN ? others.find(([part]) => !part.isAside) : undefined;
    const other = next ?? this.anyOf(isRationed ? aside : others);
    if (other !== undefined && parts.includes(other[0])) yield yield* this.single(...other);
  }

  /** Every key's first item has failed. Returns whether that has made a letter. */
  private *lastResort(head: Suspect<T>): Search<T, boolean> {
    const stalledMs = this.now - head.firstFailedAt;
    const hasWorked = head.strikes > 0 || head.whole?.hasLanded === true;
    const hasHung = head.evidence === 'noAnswer';
    if (hasWorked && this.dry < MAX_DRY && this.behind(head) === undefined) {
      if (stalledMs >= LAST_ITEM_MS) yield [this.letter(head, true)];
      return stalledMs >= LAST_ITEM_MS;
    }
    const firstWalkMs = hasWorked ? 0 : Math.max(WALK.afterMs, head.tookMs / WALK.share);
    const afterMs = head.walkAfterMs ?? (hasHung ? NO_ANSWER_MS : firstWalkMs);
    // The later patch would strand the earlier ones.
    if (this.auto.settings.merges || stalledMs < afterMs) return false;
    const heads = this.firstOfKeys(undefined).map(([part]) => part);
    const first = this.anyOf(heads.filter((part) => part.size === 1 && this.behind(part)));
    if (first === undefined) return false;
    head.walkAfterMs = Math.max(1000, 2 * stalledMs);
    const calls = Math.max(
      hasWorked || hasHung ? this.trust.need : 0,
      (WALK.share * stalledMs) / head.tookMs || 0,
    );
    // Each call strands an item if an outage ends just then, so too few to pass a second come to one.
    const isEnough = hasWorked || hasHung || calls > this.trust.need;
    return yield* this.walk(first, Math.min(isEnough ? WALK.mostCalls : 1, calls));
  }

  /** Tries a key's items alone and in order. If one lands, those before it become letters. */
  private *walk(first: Suspect<T>, calls: number): Search<T, boolean> {
    const { parts, trust } = this;
    const { landings } = trust;
    const passed: Suspect<T>[] = [];
    for (let part = first; trust.landings === landings;) {
      for (
        let tries = part === parts[0] ? 1 : 0;
        tries === 0 || part.failures < this.needOf(part);
        tries++
      ) {
        if (calls-- < 1 || !parts.includes(part)) return false;
        yield part;
        if (!part.hasLanded) continue;
        yield passed.filter((each) => parts.includes(each)).map((each) => this.letter(each, false));
        return true;
      }
      passed.push(part);
      const next: [Suspect<T>, number] | undefined = parts.includes(part)
        ? this.behind(part)
        : undefined;
      if (next === undefined || calls < 1 || !next[0].maySendOne) return false;
      part = yield* this.single(...next);
    }
    return false;
  }

  /** Takes another batch in hand, if at least this many items wait. */
  private *look(least: number): Search<T, boolean> {
    const { length } = this.parts;
    yield [{ do: 'look', least }];
    // An item that has had nothing to compare with need not sit out its pause.
    if (length === 1 && this.parts.length > 1 && this.roundAt !== undefined)
      this.roundAt = this.now;
    return this.parts.length > length;
  }

  /** Makes one item a part of its own. The others stay on either side, so a journal keeps the order. */
  private *single(part: Suspect<T>, index: number): Search<T, Suspect<T>> {
    if (part.size === 1) return part;
    const step = this.divide(part, part.batch.cutAt(index, index + 1));
    yield [step];
    return step.into[index === 0 ? 0 : 1] as Suspect<T>;
  }

  /** The items that no earlier one holds back, but for `head`. */
  private firstOfKeys(head: Suspect<T> | undefined): [Suspect<T>, number][] {
    const held = new HeldKeys();
    const found: [Suspect<T>, number][] = [];
    for (const part of this.parts) {
      const keys = this.keysOf(part);
      const mayGo = part !== head && part.maySendOne;
      for (let index = 0; index < part.size && !held.hasAll; index++) {
        if (mayGo && !held.has(keyAt(keys, index))) found.push([part, index]);
        held.add(keyAt(keys, index));
      }
    }
    return found;
  }

  /** The next item that this one holds back. */
  private behind(item: Suspect<T>): [Suspect<T>, number] | undefined {
    const held = new HeldKeys();
    held.addAll(this.keysOf(item));
    for (const part of this.parts.slice(this.parts.indexOf(item) + 1)) {
      const keys = this.keysOf(part);
      for (let index = 0; index < part.size; index++) {
        if (held.has(keyAt(keys, index))) return [part, index];
      }
    }
    return undefined;
  }

  /** Whether someone waits for items that are known to be bad, with nothing to compare them with. */
  private isAnswerOwed(): boolean {
    const { parts } = this;
    const { drain } = this.auto.runtime;
    const isWaitedFor = parts[0]!.batch.isAwaited || drain.hasBegun || drain.isAtExit;
    const areBad = parts.every((part) => part.size === 1 && part.isAside && isKnownBad(part));
    return isWaitedFor && areBad && parts.length <= MAX_DRY;
  }

  private nextRelenting(): Suspect<T> | Step<T>[] {
    const head = this.parts[0]!;
    const isDown = this.isPutOff || (head.failures > 0 && head.evidence === 'noAnswer');
    if (isDown || this.relenting!.callsLeft-- <= 0) return this.forsake(this.parts);
    if (head.failures === 0) return head;
    return head.size === 1 ? this.forsake([head]) : [this.halve(head)];
  }

  private forsake(parts: readonly Suspect<T>[]): Step<T>[] {
    const { error } = parts.find(({ batch }) => batch.error !== undefined)?.batch ?? {};
    if (parts.length === this.parts.length) this.reset();
    return parts.map((part) => {
      part.batch.error ??= error;
      if (part.whole) part.whole.mayBeTooLarge = false;
      return { do: 'giveUp', part, reason: 'exhausted' };
    });
  }

  private reset(): void {
    this.relenting = this.roundAt = this.chosen = undefined;
    this.isPutOff = false;
    this.dry = this.rounds = this.outages = this.owedMs = 0;
  }

  private noteSuccess(part: Suspect<T>): void {
    const { trust } = this;
    trust.landings++;
    trust.landedAfter = Math.max(trust.landedAfter, part.began.after);
    if (part.batch.parked) return;
    this.reset();
    if (part.whole) part.whole.hasLanded = true;
  }

  private noteLanding(part: Suspect<T>): void {
    const { trust } = this;
    const { tuner } = this.auto;
    const { whole, failures, otherHalf } = part;
    part.hasLanded = true;
    this.noteSuccess(part);
    const wasPresumed = part.isPresumed && !this.isLargerThanLately(whole!.size);
    const wasRefused =
      failures > 0 && (part.strikes > 0 || this.now - part.firstFailedAt < FLUKE_MS);
    if (wasPresumed || wasRefused) {
      trust.need = Math.min(NEED.most, Math.max(trust.need, 3 * Math.max(1, failures) + 2));
    }
    if (otherHalf?.failures === 0) otherHalf.isPresumed = true;
    if (trust.lettersInRow.size > 0) this.forgetLetters(part);
    tuner.landed(part.batch, part.tookMs);
    if (this.parts.length === 1 && this.parts[0] === part)
      this.search = void (this.isInRound = false);
    if (whole === undefined || (whole.left -= part.size) > 0) return;
    if (whole.mayBeTooLarge && whole.size > tuner.largest) {
      tuner.refuse(Math.max(whole.smallestFailed, tuner.largest + 1));
    }
  }

  private forgetLetters(landed: Suspect<T>): void {
    const { trust } = this;
    for (const key of [this.keysOf(landed)].flat()) {
      if (trust.lettersInRow.delete(key) && !landed.batch.parked) trust.unproven = 0;
    }
    for (const [key, { at }] of trust.lettersInRow) {
      if (this.now - at < FORGETS_KEY_MS) break;
      trust.lettersInRow.delete(key);
    }
  }

  /** With `isTriedAgain`, it stands in its key's line, since its shard may only have been down. */
  private letter(part: Suspect<T>, isTriedAgain: boolean): Step<T> {
    const { trust } = this;
    // A call that got no answer may have committed, so a redrive has to keep its id.
    const reason = part.evidence === 'noAnswer' ? 'exhausted' : 'nonRetryable';
    if (part.whole) part.whole.mayBeTooLarge = false;
    this.chosen = undefined;
    trust.need = Math.max(NEED.least, trust.need - 1);
    if (!isTriedAgain) return { do: 'giveUp', part, reason };
    const line = keyAt(this.keysOf(part), 0);
    this.letterTriedAt = this.now;
    if (line !== FREE_LINE) {
      const count = (trust.lettersInRow.get(line)?.count ?? 0) + 1;
      trust.lettersInRow.delete(line);
      trust.lettersInRow.set(line, { count, at: this.now });
      trust.unproven++;
    }
    return { do: 'giveUp', part, reason, line };
  }

  /** A key that makes letter after letter may be down, and its items are better left waiting. */
  private brakes(part: Suspect<T>): boolean {
    const count = this.trust.lettersInRow.get(keyAt(this.keysOf(part), 0))?.count ?? 0;
    if (count < BRAKES_AT || part.hasBraked) return false;
    this.owedMs = (this.shortestPauseMs / 2) * 2 ** Math.min(count - BRAKES_AT, 31);
    return (part.hasBraked = true);
  }

  private halve(part: Suspect<T>): Step<T> {
    const step = this.divide(part, halves(part));
    const [first, second] = step.into as Suspect<T>[];
    const maySuitSink = part.evidence === 'size' || part.hasHung;
    if (!maySuitSink && !this.isLargerThanLately(part.size) && part.whole)
      first!.otherHalf = second;
    return step;
  }

  private divide(part: Suspect<T>, batches: Batch<T>[]): Step<T> & { do: 'divide' } {
    const into = batches.map((batch) => part.partFor(batch));
    return { do: 'divide', part, into };
  }

  private keysOf(part: Suspect<T>): readonly number[] | number {
    return (part.keys ??= this.auto.keys.of(part.batch));
  }

  private hasProofAgainst(part: Suspect<T>): boolean {
    return part.failedAs > 0 && this.trust.landedAfter >= part.failedAs;
  }

  private isLargerThanLately(size: number): boolean {
    const { largest } = this.auto.tuner;
    return largest > 0 && size > largest;
  }

  /** An error that is known to blame the data only shortens the search. */
  private needOf(part: Suspect<T>): number {
    return isKnownBad(part) ? 1 : this.trust.need;
  }

  private isInDoubt(part: Suspect<T>): boolean {
    return this.needOf(part) > NEED.least;
  }

  /** A sink that fails by chance may be overloaded, and calls in quick succession would prove nothing. */
  private pauseIfInDoubt(part: Suspect<T>): void {
    if (this.isInDoubt(part) && !this.isInRound && !this.isHopeless(part.batch.error)) {
      this.owedMs = this.jittered(this.shortestPauseMs);
    }
  }

  private roundPauseMs(head: Suspect<T>): number {
    if (this.rounds < 2 && !this.isInDoubt(head)) return 0;
    const doublings = Math.min(31, Math.max(0, this.rounds - this.trust.need));
    return this.jittered(Math.min(this.longestPauseMs, this.shortestPauseMs * 2 ** doublings));
  }

  private get shortestPauseMs(): number {
    return Math.max(1, 2 * this.retry.initialDelayMs);
  }

  private get longestPauseMs(): number {
    const { hasBegun, isAtExit } = this.auto.runtime.drain;
    const { maxDelayMs, maxDrainDelayMs } = this.retry;
    return Math.max(1, hasBegun || isAtExit ? Math.min(maxDelayMs, maxDrainDelayMs) : maxDelayMs);
  }

  private jittered(ms: number): number {
    return ms * (1 - this.auto.runtime.random() / 2);
  }

  private anyOf<V>(values: readonly V[]): V | undefined {
    return values[
      Math.min(values.length - 1, Math.floor(this.auto.runtime.random() * values.length))
    ];
  }
}

function isKnownBad<T>({ evidence, failures }: Suspect<T>): boolean {
  return (
    failures > 0 && (evidence === 'data' || evidence === 'size' || evidence === 'partlyStored')
  );
}

function keyAt(keys: readonly number[] | number, index: number): number {
  return typeof keys === 'number' ? keys : keys[index]!;
}

/** The keys that earlier items hold back. */
class HeldKeys {
  hasAll = false;
  private readonly keys = new Set<number>();

  has(key: number): boolean {
    return this.hasAll || (key === LANE_LINE ? this.keys.size > 0 : this.keys.has(key));
  }

  add(key: number): void {
    if (key === LANE_LINE) this.hasAll = true;
    else if (key !== FREE_LINE) this.keys.add(key);
  }

  addAll(keys: readonly number[] | number): void {
    if (typeof keys === 'number') this.add(keys);
    else for (const key of keys) this.add(key);
  }

  /** How many of a part's items it does not hold back. */
  freeIn(keys: readonly number[] | number, size: number): number {
    if (typeof keys === 'number') return this.has(keys) ? 0 : size;
    return keys.filter((key) => !this.has(key)).length;
  }
}
