// All that happens to a batch that fails. It only decides; the courier takes the steps.
//
//   failure ─┬─ some items were stored ──▶ divide: those are done, the rest fare as their errors say
//            ├─ the sink asks for a wait ─▶ again, and no attempt is spent
//            └─ the rules blame ─┬─ the items ─▶ cut it; an item that is alone is given up
//                                ├─ the batch ─▶ give it up whole
//                                └─ the sink ──▶ again; after the last attempt, park it
//
// `ListedRules`, below, blames by lists of errors and counts attempts. `AutoRules` blames by evidence,
// and has no last attempt.
//
// What is given up goes to the handler, or else is parked. A parked batch that stands in a line is
// tried before its lane's next call, and at the times of the schedule:
//
//   in line ─┬─ it lands ───────────▶ done, and the rest of the line follows
//            ├─ it is refused ──────▶ as above, and no more tries
//            ├─ a later batch lands ▶ overtaken: tried ever more rarely, or left to keep the order
//            └─ seven days pass ────▶ left for a person
import type { Batch, Try } from '../model/batch.js';
import type { DeadLetterReason } from '../model/dead-letter.js';
import { OVERTAKEN_PATCHES } from '../model/key-rules.js';
import { LANE_LINE, type Lines, type Schedule } from '../model/ports/lease.js';
import type { RetrySettings, Settings } from '../options/settings.js';
import type { Drain } from '../runtime/drain.js';
import { type Failure, kindOf, type Verdict } from './verdict.js';

/** How long a parked batch is tried. */
const TRIED_FOR_MS = 7 * 24 * 60 * 60 * 1000;
/** An oldest batch that has failed for this long may be at fault itself, so another is tried too. */
const DOUBT_MS = 600_000;
const LONGEST_WAIT_MS = 600_000;

export const LATE_FIX = 'retry: { autoRedrive: true } delivers such items late';

/** A batch, or a part of one, that has no outcome yet, with its history. That is not stored. */
export class Part<T> {
  /** Failed attempts since it was cut, or since a call last settled any of its items. */
  failures = 0;
  /** Set by `giveUp()`. */
  isForsaken = false;

  constructor(
    readonly batch: Batch<T>,
    /** Whether it, or the batch it was part of, has spent its attempts on a missing foreign key. */
    readonly hasWaitedForReference = false,
  ) {}

  /** The history that a part of it begins with. */
  partFor(batch: Batch<T>, hasWaited = this.hasWaitedForReference): Part<T> {
    return new Part(batch, hasWaited);
  }
}

export type Step<T> =
  /** `into` takes the part's place. */
  | { readonly do: 'divide'; readonly part: Part<T>; readonly into: readonly Part<T>[] }
  /** A call that failed for other items has stored these. */
  | { readonly do: 'finish'; readonly part: Part<T> }
  /** It will be sent again, after the backoff for this many failures, if any. */
  | { readonly do: 'retry'; readonly part: Part<T>; readonly backoff?: number }
  | {
      readonly do: 'giveUp';
      readonly part: Part<T>;
      readonly reason: DeadLetterReason;
      /** If it is parked, the line in which it is tried again. */
      readonly line?: number;
    }
  /** A parked batch stays as it is. */
  | { readonly do: 'keep' }
  /** A parked batch is tried no more. */
  | { readonly do: 'leave'; readonly part: Part<T>; readonly why: string }
  | { readonly do: 'discard'; readonly part: Part<T> }
  /** With `endsEarly`, a success in another lane, a new item or a flush ends it, and the rules are asked again. */
  | { readonly do: 'wait'; readonly ms: number; readonly endsEarly?: true }
  /** Takes the lane's next batch in hand too, if at least this many items wait. */
  | { readonly do: 'look'; readonly least: number }
  /** The lane stops, and leaves what it holds in the journal. */
  | { readonly do: 'halt'; readonly part: Part<T> };

/** `'items'`: some of its items, to be found by cutting. `'batch'`: it cannot be cut. */
export type Blame = 'sink' | 'items' | 'batch';

/** Who is blamed for an error, and what follows the last attempt. */
export interface Rules<T> {
  readonly retry: RetrySettings;
  begin(batch: Batch<T>): Part<T>;
  /** The part to send now, or else the steps that come first. */
  next(parts: readonly Part<T>[]): Part<T> | readonly Step<T>[];
  /** The last of its parts has been taken back. */
  forget?(): void;
  /** Hears of each call, before anything is decided. */
  note?(part: Part<T>, verdict: Verdict<T>, startedAt: number): void;
  blame(part: Part<T>, failure: Failure<T>): Blame;
  /** What follows when the sink is blamed. */
  again(part: Part<T>, failure: Failure<T>): Step<T>[];
  /** The parts of a batch whose items are blamed. */
  cut(part: Part<T>, failure: Failure<T>): Step<T>[];
  /** What follows for a batch that is blamed, and cannot be cut. */
  giveUp(part: Part<T>): Step<T>;
  /** Whether this error, of one item of a partial failure, gives that item up. */
  isHopeless(error: unknown): boolean;
  /** A wait that might have ended early has run its time, or was cut short for an attempt. */
  waited?(): void;
  /** An operator has called `giveUp()`. */
  relent(parts: readonly Part<T>[]): void;
  isRelenting(parts: readonly Part<T>[]): boolean;
  /** Whether the sink takes other items, so that the lane is looking for a bad one. */
  readonly isSearching?: boolean;

  /** Those of its lane's lines that this batch would overtake. */
  linesAhead(batch: Batch<T>, lines: Lines): readonly number[];
  /** Which of them to try before it goes. */
  lineToTry(ahead: readonly number[]): number | undefined;
  placeInDoubt(oldest: Try): number;
  /** How many tries in a row may fail before a line stops following one that landed. */
  patience(line: number): number;
  /** Whether overtaken batches are still tried. If not, what the log says, if anything. */
  readonly overtaken: { readonly areTried: boolean; readonly whyNot?: string };
}

/** What follows a failed call. */
export function decide<T>(part: Part<T>, failure: Failure<T>, rules: Rules<T>): Step<T>[] {
  if (failure.kind === 'partial') return afterPartial(part, failure, rules);
  if (failure.isFree) return [{ do: 'retry', part }];
  const blame = rules.blame(part, failure);
  // One failure ends the try of a parked batch.
  if (blame === 'sink') return part.batch.parked ? [{ do: 'keep' }] : rules.again(part, failure);
  if (blame === 'items' && part.batch.list.size > 1) return rules.cut(part, failure);
  return [rules.giveUp(part)];
}

function afterPartial<T>(whole: Part<T>, failure: Failure<T>, rules: Rules<T>): Step<T>[] {
  const { batch } = whole;
  const errors = failure.errors!;
  const fateOf = (index: number): number =>
    !errors.has(index) ? 0 : rules.isHopeless(errors.get(index)) ? 1 : 2;
  const [stored, hopeless, rest] = sortInto(batch, 3, fateOf).map((part) => {
    if (part === undefined) return undefined;
    // A sink that has the whole batch's id has only those items that did not fail.
    part.batch.partOf = batch.partOf;
    return part.batch === batch
      ? withErrors(whole, part.indexes, errors)
      : failed(whole, part, errors);
  });
  if (rest === whole) {
    return decide(whole, { ...failure, kind: 'retry', errors: undefined }, rules);
  }
  const steps: Step<T>[] = [];
  const into = [hopeless, rest].filter((part) => part !== undefined);
  if (stored !== whole && hopeless !== whole) steps.push({ do: 'divide', part: whole, into });
  if (stored) steps.push({ do: 'finish', part: stored });
  if (hopeless) steps.push({ do: 'giveUp', part: hopeless, reason: 'nonRetryable' });
  // A call that settles any item is progress, so the rest has a fresh set of attempts.
  if (rest) steps.push({ do: 'retry', part: rest, backoff: failure.isFree ? undefined : 0 });
  return steps;
}

interface Selection<T> {
  readonly batch: Batch<T>;
  readonly indexes: readonly number[];
}

/** A batch for each of `count` kinds of item, or none for a kind that is absent. */
export function sortInto<T>(
  batch: Batch<T>,
  count: number,
  kindAt: (index: number) => number,
): (Selection<T> | undefined)[] {
  const kinds = Array.from({ length: count }, (): number[] => []);
  for (const index of batch.list.members.keys()) kinds[kindAt(index)]!.push(index);
  return kinds.map((indexes) =>
    indexes.length === 0 ? undefined : { batch: batch.select(indexes), indexes },
  );
}

/** The part of a failed call's items that have errors of their own. */
export function failed<T>(
  whole: Part<T>,
  { batch, indexes }: Selection<T>,
  errors: ReadonlyMap<number, unknown>,
): Part<T> {
  batch.attempts = whole.batch.attempts;
  batch.error = whole.batch.error;
  return withErrors(whole.partFor(batch), indexes, errors);
}

function withErrors<T>(
  part: Part<T>,
  indexes: readonly number[],
  errors: ReadonlyMap<number, unknown>,
): Part<T> {
  part.batch.itemErrors = indexes.map((index) => errors.get(index));
  return part;
}

export function halves<T>({ batch }: Part<T>): Batch<T>[] {
  return batch.cutAt(Math.ceil(batch.list.size / 2));
}

/** What has to be done with a batch from a store before any call, if anything. */
export function review<T>(part: Part<T>): Step<T>[] | undefined {
  const { refusal, parked, stale } = part.batch;
  if (parked !== undefined && parked.ageMs >= TRIED_FOR_MS) {
    return [{ do: 'leave', part, why: 'they failed for seven days' }];
  }
  if (stale === undefined) return refusal && [{ do: 'giveUp', part, reason: refusal }];
  // Fewer entries are another batch, and so take another id.
  const into = sortInto(part.batch, 2, (index) => (stale.indexes.has(index) ? 0 : 1))
    .filter((each) => each !== undefined)
    .map(({ batch }) => (batch === part.batch ? part : part.partFor(batch)));
  // With `merge`, the later value does not stand for an old patch, so it is not ours to discard.
  const fate: Step<T> = stale.arePatches
    ? { do: 'leave', part: into[0]!, why: OVERTAKEN_PATCHES }
    : { do: 'discard', part: into[0]! };
  return into.length === 1
    ? [fate]
    : [{ do: 'divide', part, into }, fate, ...(review(into[1]!) ?? [])];
}

/** After the oldest batch of a line has failed its turn: the place of another to try, or 0. */
export function placeInDoubt({ ageMs, waitedMs, length }: Try): number {
  const doubts = Math.floor(ageMs / DOUBT_MS);
  const isNew = doubts > Math.floor(Math.max(0, ageMs - waitedMs) / DOUBT_MS);
  return isNew && length > 1 ? 1 + ((doubts - 1) % (length - 1)) : 0;
}

/** When stores give parked batches a turn. Undefined if they never do. */
export function scheduleOf({ autoRedrive, maxDelayMs }: RetrySettings): Schedule | undefined {
  const periodMs = Math.max(1000, maxDelayMs);
  return autoRedrive ? { periodMs, longestMs: Math.max(periodMs, LONGEST_WAIT_MS) } : undefined;
}

/** The rules without `auto`: lists of errors say who is blamed, and attempts are counted. */
export class ListedRules<T> implements Rules<T> {
  readonly retry: RetrySettings = this.settings.retry;
  readonly overtaken: Rules<T>['overtaken'];
  readonly placeInDoubt = placeInDoubt;

  constructor(
    private readonly settings: Settings,
    private readonly drain: Drain,
    /** A transport is sent to for as long as it takes. */
    private readonly attempts = settings.retry.attempts,
  ) {
    const whyNot =
      'they stay parked to keep the order, since later items were delivered first and ' +
      `this Queue keeps order; ${LATE_FIX}`;
    this.overtaken = { areTried: settings.redrivesOvertaken, whyNot };
  }

  begin(batch: Batch<T>): Part<T> {
    return new Part(batch);
  }

  next(parts: readonly Part<T>[]): Part<T> | Step<T>[] {
    const part = parts[0]!;
    return part.isForsaken ? [{ do: 'giveUp', part, reason: 'exhausted' }] : part;
  }

  relent([part]: readonly Part<T>[]): void {
    part!.isForsaken = true;
  }

  isRelenting([part]: readonly Part<T>[]): boolean {
    return part?.isForsaken === true;
  }

  isHopeless(error: unknown): boolean {
    return kindOf(error, this.retry) === 'hopeless';
  }

  giveUp(part: Part<T>): Step<T> {
    return { do: 'giveUp', part, reason: 'nonRetryable' };
  }

  blame(part: Part<T>, { kind, isAbandoned }: Failure<T>): Blame {
    const mayCut = this.settings.retry.isolate && part.batch.list.size > 1 && !isAbandoned;
    if (kind === 'hopeless') return mayCut ? 'items' : 'batch';
    // The row that a foreign key points to may yet arrive, so the batch has its attempts first.
    const hasWaited = part.hasWaitedForReference || !this.hasAttemptsLeft(part);
    return kind === 'early' && hasWaited && mayCut ? 'items' : 'sink';
  }

  again(part: Part<T>): Step<T>[] {
    if (part.isForsaken) return [];
    const { hasJournal, hasTransport, retry } = this.settings;
    const hasWaited = part.hasWaitedForReference && kindOf(part.batch.error, retry) === 'early';
    if (this.hasAttemptsLeft(part) && !hasWaited) {
      return [{ do: 'retry', part, backoff: ++part.failures }];
    }
    // What a journal keeps is better left for the next start than passed by later batches.
    if (hasJournal && !hasTransport && this.drain.hasBegun) return [{ do: 'halt', part }];
    return [{ do: 'giveUp', part, reason: 'exhausted', line: LANE_LINE }];
  }

  cut(part: Part<T>, { kind, errors }: Failure<T>): Step<T>[] {
    if (errors === undefined || kind === 'early') {
      const hasWaited = part.hasWaitedForReference || kind === 'early';
      return [{ do: 'divide', part, into: halves(part).map((b) => part.partFor(b, hasWaited)) }];
    }
    const [named, rest] = sortInto(part.batch, 2, (index) => (errors.has(index) ? 0 : 1));
    const bad = failed(part, named!, errors);
    return [
      { do: 'divide', part, into: [bad, part.partFor(rest!.batch)] },
      { do: 'giveUp', part: bad, reason: 'nonRetryable' },
    ];
  }

  linesAhead(_: Batch<T>, lines: Lines): readonly number[] {
    return [...lines.keys()];
  }

  lineToTry(ahead: readonly number[]): number | undefined {
    return ahead[0];
  }

  patience(): number {
    return 1;
  }

  private hasAttemptsLeft({ batch, failures }: Part<T>): boolean {
    return batch.parked === undefined && failures + 1 < this.attempts;
  }
}
