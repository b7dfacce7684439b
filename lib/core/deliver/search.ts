// Which of a lane's parts goes next under `auto`. An item that fails alone steps aside, and holds
// back the later items of its key.
//
//   pick     While other keys can go, they do, and each success gives those aside another try.
//   round    When nothing can, after a pause that doubles: the oldest item, and then one other. So
//            a sink that refuses everything gets few calls, and yet any good item is found.
//   walk     When every key's first item has failed: one key's later items, alone and in order.
//            If one lands, those before it become letters.
import { HeldKeys, keyAt } from './order-keys.js';
import { sortInto, type Step } from './policy.js';
import type { Auto, Suspect, Trust } from './trust.js';

/** How many items may step aside in a row before the lane goes in rounds. */
const MAX_DRY = 5;
/** How many items a lane takes in hand to find one that lands. */
const MAX_IN_HAND = 10_000;
const MAX_BRAKED = MAX_IN_HAND / 2;
/**
 * With few aside, a round tries the next item in order, which passes only items that have failed.
 * Then any may be the good one. Each is a call of its own ever after, so with many, few are added.
 */
const ASIDE = { few: 10, many: 64, addsEvery: 16 };
/** The last item of a lane waits this long for company, if the sink has worked since it came. */
const LAST_ITEM_MS = 2000;
/** A key's later items are tried no sooner than this, and for this share of the time stalled. */
const WALK = { afterMs: 5000, share: 0.01, mostCalls: 100 };
/** A call that gets no answer may have committed, so with no other sign its batch waits this long. */
export const NO_ANSWER_MS = 600_000;

/** A call to make, or steps to take. */
export type Move<T> = Suspect<T> | readonly Step<T>[];
/** It goes on when each move has been made. */
type Moves<T, R = void> = Generator<Move<T>, R, undefined>;
/** An item, by its part and its index there. */
type Item<T> = readonly [Suspect<T>, number];

/** One lane's. */
export class Search<T> {
  /** The courier's own list. */
  parts: readonly Suspect<T>[] = [];
  private moves: Moves<T> | undefined = undefined;
  /** Items that have stepped aside since the lane's last success. */
  private dry = 0;
  private rounds = 0;
  private roundAt: number | undefined = undefined;
  private isInRound = false;
  /** The sink's landings when the lane last looked, and when a round's first call last landed. */
  private readonly seen = { landings: 0, byRound: -1 };
  private owedMs = 0;

  constructor(
    private readonly auto: Auto<T>,
    private readonly trust: Trust<T>,
  ) {}

  next(): Move<T> {
    for (;;) {
      const head = this.parts[0]!;
      if (this.moves === undefined && this.owedMs === 0 && !head.isAside) return this.ready(head);
      const { done, value } = (this.moves ??= this.decide()).next();
      if (!done) return value;
      this.moves = undefined;
    }
  }

  /** Drops what it had planned, and begins again with the oldest item. */
  restart(): void {
    this.moves = undefined;
    this.isInRound = false;
  }

  /** The lane has had a success. */
  reset(): void {
    this.roundAt = undefined;
    this.dry = this.rounds = this.owedMs = 0;
  }

  endPause(): void {
    if (this.roundAt !== undefined) this.roundAt = this.now;
  }

  setAside(part: Suspect<T>): void {
    if (!part.isAside) this.dry++;
    part.isAside = true;
  }

  /** A sink that fails by chance may be overloaded, and calls in quick succession would prove nothing. */
  pauseIfInDoubt(part: Suspect<T>): void {
    const { trust } = this;
    if (!trust.isInDoubt(part) || this.isInRound) return;
    // While smaller calls land beside one of an untried size, it need only wait for one more.
    const isOfSize = part.inRow === 1 && trust.isLargerThanLately(part.size);
    this.owedMs = Math.min(this.jittered(0), isOfSize ? 2 * this.auto.tuner.callMs + 1 : Infinity);
  }

  /**
   * A key that makes letter after letter may be down, and its items are better left waiting.
   * That ends once they are so many that they would hold up the lane's other keys.
   */
  isBraked(item: Suspect<T>): boolean {
    const excess = this.trust.excessLetters(item);
    if (excess < 0 || this.inHand > MAX_BRAKED) return false;
    return this.now < (item.brakedUntil ??= this.now + this.pauseMs(excess - 1));
  }

  anyOf<V>(values: readonly V[]): V | undefined {
    const index = Math.floor(this.auto.runtime.random() * values.length);
    return values[Math.min(values.length - 1, index)];
  }

  private get now(): number {
    return this.auto.runtime.clock.now();
  }

  private get inHand(): number {
    return this.parts.reduce((sum, { size }) => sum + size, 0);
  }

  private *decide(): Moves<T> {
    const { parts, trust, seen } = this;
    if (this.owedMs > 0) {
      const ms = this.owedMs;
      this.owedMs = 0;
      return yield [{ do: 'wait', ms }];
    }
    const head = parts[0]!;
    const isInDoubt = trust.isInDoubt(head);
    const found = isInDoubt && !head.gotNoAnswer ? undefined : yield* this.pick();
    if (found !== undefined) return yield found;
    if (seen.landings !== trust.landings) {
      seen.landings = trust.landings;
      this.rounds = 0;
      if (!isInDoubt || this.roundAt! > this.now + this.pauseMs(0)) this.roundAt = undefined;
      if (this.dry >= MAX_DRY) return void (this.dry = 0);
    }
    if (parts.length <= MAX_DRY && parts.every(({ isAside }) => isAside)) {
      if (yield* this.look(1)) return;
      if (this.isAnswerOwed()) return yield [trust.letter(head, true)];
    }
    const isDue = seen.byRound === trust.landings || (this.rounds < 2 && !isInDoubt);
    this.roundAt ??= this.now + (isDue ? 0 : this.jittered(Math.max(0, this.rounds - trust.need)));
    const ms = Math.min(this.roundAt - this.now, this.pauseMs(Infinity));
    if (ms > 0) return yield [{ do: 'wait', ms, endsEarly: true }];
    this.roundAt = undefined;
    this.isInRound = true;
    yield* this.round(head);
    this.isInRound = false;
    seen.byRound = head.hasLanded ? trust.landings : -1;
  }

  /** The first part that may go now, or what has to be done to it first. */
  private *pick(): Moves<T, Move<T> | undefined> {
    const { parts } = this;
    const held = new HeldKeys();
    const mayGoOn = this.dry < MAX_DRY;
    for (let at = 0, seen = 0; ; at++) {
      const mayLook = mayGoOn && seen < MAX_IN_HAND && !held.hasAll;
      if (at === parts.length && !(mayLook && (yield* this.look(1)))) return undefined;
      const part = parts[at]!;
      const { keys, size } = part;
      const free = held.freeIn(keys, size);
      if (part.isAside) {
        const mayGo = free === size && this.trust.hasProofAgainst(part);
        if (mayGo && !(part.brakedUntil !== undefined && this.isBraked(part))) return part;
      } else if (mayGoOn && free === size) {
        return this.ready(part);
      } else if (mayGoOn && free > 0 && !part.isUncertain) {
        const kinds = sortInto(part.batch, 2, (index) => (held.has(keyAt(keys, index)) ? 1 : 0));
        return [part.divide(kinds.map((kind) => kind!.batch))];
      }
      held.addAll(keys);
      seen += size;
    }
  }

  private ready(part: Suspect<T>): Move<T> {
    const { trust } = this;
    if (part.isNamed && trust.hasProofAgainst(part)) return [trust.letter(part, false)];
    if (part.isPresumed && part.size > 1) return [trust.halve(part)];
    return part.isSized || part.whole ? part : this.fit(part);
  }

  /** Cuts a transport's batch to the size that suits the sink, which its writer does not know. */
  private fit(part: Suspect<T>): Move<T> {
    const { tuner, settings } = this.auto;
    const { size, batch } = part;
    const take = tuner.offer(size, settings.batchSize);
    // Each cut is stored with all its members, so a long one is not taken from the front.
    if (size > 8 * take) return [part.divide(batch.cutAt(take * Math.ceil(size / take / 2)))];
    const step = take < size ? part.divide(batch.cutAt(take)) : undefined;
    const first = step?.into[0] ?? part;
    first.isSized = true;
    tuner.noteCut(first.batch);
    return step ? [step] : part;
  }

  private *round(head: Suspect<T>): Moves<T> {
    const { parts, trust } = this;
    const { strikes } = head;
    const { landings } = trust;
    this.rounds++;
    yield head;
    if (parts[0] !== head || head.strikes > strikes) return;
    if (!head.gotNoAnswer && head.inRow < trust.needOf(head) / 2) return;
    const others = yield* this.gather(head);
    const aside = others.filter(([part]) => part.isAside);
    const isRipe = head.size === 1 && head.failures > trust.needOf(head);
    if (isRipe && aside.length === others.length && (yield* this.lastResort(head))) return;
    if (trust.landings !== landings || !parts.includes(head)) return;
    const isRationed = aside.length >= ASIDE.many && this.rounds % ASIDE.addsEvery !== 0;
    const next = aside.length < ASIDE.few ? others.find(([part]) => !part.isAside) : undefined;
    const other = next ?? this.anyOf(isRationed ? aside : others);
    if (other !== undefined && parts.includes(other[0])) yield yield* this.single(other);
  }

  /** The items to compare `head` with. What is taken in hand is fixed as a batch, so a trickle waits. */
  private *gather(head: Suspect<T>): Moves<T, Item<T>[]> {
    while (this.inHand < MAX_IN_HAND && (yield* this.look(this.inHand / 8)));
    const others = this.firstOfKeys(head);
    const wantsMore = others.every(([part]) => part.isAside) && this.inHand < MAX_IN_HAND;
    return wantsMore && (yield* this.look(1)) ? this.firstOfKeys(head) : others;
  }

  /** Every key's first item has failed. Returns whether that has made a letter. */
  private *lastResort(head: Suspect<T>): Moves<T, boolean> {
    const { trust } = this;
    const { hasSeenSuccess, gotNoAnswer, spentMs } = head;
    const stalledMs = this.now - head.firstFailedAt;
    const haveAllFailed = this.parts.every(({ size, failures }) => size === 1 && failures > 0);
    if (hasSeenSuccess && this.dry < MAX_DRY && (haveAllFailed || !this.behind(head))) {
      if (stalledMs >= LAST_ITEM_MS) yield [trust.letter(head, true)];
      return stalledMs >= LAST_ITEM_MS;
    }
    const firstWalkMs = hasSeenSuccess ? 0 : Math.max(WALK.afterMs, spentMs / WALK.share);
    const afterMs = head.walkAfterMs ?? (gotNoAnswer ? NO_ANSWER_MS : firstWalkMs);
    // With `merge`, the later patch would strand the earlier ones.
    if (this.auto.settings.merges || stalledMs < afterMs) return false;
    if (!hasSeenSuccess && this.now < (this.auto.nextWalkAt ?? 0)) return false;
    const heads = this.firstOfKeys(undefined).map(([part]) => part);
    const first = this.anyOf(heads.filter((part) => part.size === 1 && this.behind(part)));
    if (first === undefined) return false;
    head.walkAfterMs = Math.max(1000, 2 * stalledMs);
    // Each call strands an item if an outage ends just then, so too few to pass a second come to one.
    const share = (WALK.share * stalledMs) / spentMs || 0;
    const least = hasSeenSuccess || gotNoAnswer ? trust.need : Math.min(1, share);
    const calls = share > trust.need ? Math.min(WALK.mostCalls, share) : least;
    if (hasSeenSuccess || gotNoAnswer) return yield* this.walk(first, calls);
    // The share is the whole buffer's, or with many groups some walk would meet every outage's end.
    this.auto.nextWalkAt = this.now + (calls * spentMs) / WALK.share;
    const hasLanded = yield* this.walk(first, calls);
    if (hasLanded) this.auto.nextWalkAt = undefined;
    return hasLanded;
  }

  private *walk(first: Suspect<T>, calls: number): Moves<T, boolean> {
    const { parts, trust } = this;
    const { landings } = trust;
    const passed: Suspect<T>[] = [];
    for (let part = first; trust.landings === landings;) {
      // The oldest has only just been tried.
      let isTried = part === parts[0];
      for (; !isTried || part.failures < trust.needOf(part); isTried = true) {
        if (calls-- < 1 || !parts.includes(part)) return false;
        yield part;
        if (!part.hasLanded) continue;
        yield passed
          .filter((each) => parts.includes(each))
          .map((each) => trust.letter(each, false));
        return true;
      }
      passed.push(part);
      const next: Item<T> | undefined = parts.includes(part) ? this.behind(part) : undefined;
      if (next === undefined || calls < 1 || !this.maySendOne(next[0])) return false;
      part = yield* this.single(next);
    }
    return false;
  }

  /** Takes another batch in hand, if at least this many items wait. */
  private *look(least: number): Moves<T, boolean> {
    const { length } = this.parts;
    yield [{ do: 'look', least }];
    // An item that has had nothing to compare with need not sit out its pause.
    if (length === 1 && this.parts.length > 1) this.endPause();
    return this.parts.length > length;
  }

  /** Makes one item a part of its own. The others stay on either side, so a journal keeps the order. */
  private *single([part, index]: Item<T>): Moves<T, Suspect<T>> {
    if (part.size === 1) return part;
    const step = part.divide(part.batch.cutAt(index, index + 1));
    yield [step];
    return step.into[index === 0 ? 0 : 1]!;
  }

  /** A batch that got no answer goes whole, but may hold the only item that can still land. */
  private maySendOne({ size, gotNoAnswer, firstFailedAt }: Suspect<T>): boolean {
    return size === 1 || !gotNoAnswer || this.now - firstFailedAt >= NO_ANSWER_MS;
  }

  /** The items that no earlier one holds back, but for `head`. */
  private firstOfKeys(head: Suspect<T> | undefined): Item<T>[] {
    const held = new HeldKeys();
    const found: Item<T>[] = [];
    for (const part of this.parts) {
      const mayGo = part !== head && this.maySendOne(part);
      for (let index = 0; index < part.size && !held.hasAll; index++) {
        const key = keyAt(part.keys, index);
        if (mayGo && !held.has(key)) found.push([part, index]);
        held.add(key);
      }
    }
    return found;
  }

  /** The next item that this one holds back. */
  private behind(item: Suspect<T>): Item<T> | undefined {
    const held = new HeldKeys();
    held.addAll(item.keys);
    for (const part of this.parts.slice(this.parts.indexOf(item) + 1)) {
      for (let index = 0; index < part.size; index++) {
        if (held.has(keyAt(part.keys, index))) return [part, index];
      }
    }
    return undefined;
  }

  /** Whether someone waits for the lane's last few items, which are all known to be bad. */
  private isAnswerOwed(): boolean {
    const { parts } = this;
    const { drain } = this.auto.runtime;
    const isWaitedFor = parts[0]!.batch.isAwaited || drain.hasBegun || drain.isAtExit;
    const isBad = (part: Suspect<T>): boolean => part.isKnownBad && !part.isPutOff;
    return isWaitedFor && parts.every((part) => part.size === 1 && isBad(part));
  }

  private pauseMs(doublings: number): number {
    const { hasBegun, isAtExit } = this.auto.runtime.drain;
    const { initialDelayMs, maxDelayMs, maxDrainDelayMs } = this.auto.settings.retry;
    const doubled = Math.max(1, 2 * initialDelayMs) * 2 ** Math.min(doublings, 31);
    const longestMs = Math.min(maxDelayMs, hasBegun || isAtExit ? maxDrainDelayMs : Infinity);
    return Math.max(1, Math.min(doubled, longestMs));
  }

  private jittered(doublings: number): number {
    return this.pauseMs(doublings) * (1 - this.auto.runtime.random() / 2);
  }
}
