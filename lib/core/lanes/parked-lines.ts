// Where memory keeps the parked batches that will be tried again, and the timer for their turns.
// The policy says what follows each try, and gives the times.
import type { Timer } from '../../flow/clock/clock.js';
import { scheduleOf } from '../deliver/policy.js';
import type { Batch, Returned } from '../model/batch.js';
import type { Schedule } from '../model/ports/lease.js';
import type { Settings } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';
import type { ParkedBatch } from './letters.js';
import type { Outcomes } from './outcomes.js';

/** One lane's. A batch that is cleared or redriven is not told of, but dropped when it is met. */
export class ParkedLines<T> {
  /** Each oldest first. Whichever has had its turn stands last. */
  readonly lines = new Map<number, ParkedBatch<T>[]>();
  /** Each with the ticks between its tries, and those left until the next. */
  private readonly overtaken = new Map<ParkedBatch<T>, { wait: number; left: number }>();
  /** Those to try as soon as the lane is free, with how long their line has waited for that. */
  private readonly due = new Map<ParkedBatch<T>, number>();
  private readonly onDone: (() => void)[] = [];

  constructor(private readonly outcomes: Outcomes<T>) {}

  get hasDue(): boolean {
    return this.due.size > 0;
  }

  get hasInLine(): boolean {
    for (const line of this.lines.keys()) if (this.pruned(line, 0).length > 0) return true;
    return false;
  }

  get isEmpty(): boolean {
    for (const batch of this.overtaken.keys()) {
      if (batch.isLive) return false;
      this.overtaken.delete(batch);
    }
    return !this.hasInLine;
  }

  add(batch: ParkedBatch<T>): void {
    const { line } = batch.facts;
    batch.willRedrive = true;
    if (batch.isOvertaken) this.overtaken.set(batch, { wait: 1, left: 1 });
    else if (!this.lines.get(line)?.push(batch)) this.lines.set(line, [batch]);
  }

  at(line: number, place: number): Batch<T> | undefined {
    const batches = this.pruned(line, place);
    const parked = batches[place];
    return parked && this.begin(parked, place, batches.length, 0);
  }

  nextDue(): Batch<T> | undefined {
    for (const [parked, waitedMs] of this.due) {
      this.due.delete(parked);
      if (!parked.isLive) continue;
      const batches = parked.isOvertaken ? [parked] : this.pruned(parked.facts.line, 0);
      const batch = this.begin(parked, batches.indexOf(parked), batches.length, waitedMs);
      if (batch !== undefined) return batch;
    }
    return undefined;
  }

  done(batch: Batch<T>, returned?: Returned): void {
    const parked = this.outcomes.parkedOf(batch);
    this.outcomes.delivered(batch, returned);
    if (!parked?.isOvertaken) return;
    // The next that was overtaken follows, and so on.
    let isAfter = false;
    for (const other of this.overtaken.keys()) {
      if (isAfter && other.isLive) return this.makeDue(other);
      isAfter ||= other === parked;
      if (!other.isLive) this.overtaken.delete(other);
    }
  }

  divide(batch: Batch<T>, parts: readonly Batch<T>[]): void {
    const whole = this.outcomes.parkedOf(batch);
    if (whole === undefined) return;
    const pieces = parts.map((part) => this.outcomes.parkApart(whole, part));
    const line = whole.isOvertaken ? [] : (this.lines.get(whole.facts.line) ?? []);
    const at = line.indexOf(whole);
    if (at >= 0) line.splice(at, 0, ...pieces);
    else for (const piece of pieces) this.add(piece);
    // The courier comes back for those in a line.
    if (at < 0) for (const piece of pieces) this.due.set(piece, 0);
  }

  overtake(line: number, triesLate: boolean, upTo?: Batch<T>): number {
    const batches = this.lines.get(line) ?? [];
    const end =
      upTo === undefined ? batches.length : batches.indexOf(this.outcomes.parkedOf(upTo)!);
    let letters = 0;
    for (const batch of batches.splice(0, end).filter(({ isLive }) => isLive)) {
      letters += batch.letters.size;
      this.outcomes.overtake(batch);
      if (triesLate) this.add(batch);
      else batch.willRedrive = false;
    }
    if (batches.length === 0) this.lines.delete(line);
    return letters;
  }

  /** The turn of its next line has come, after `waitedMs`. */
  tryOldest(waitedMs = 0): void {
    if (!this.hasInLine) return;
    const [line, batches] = this.lines.entries().next().value!;
    this.lines.delete(line);
    this.lines.set(line, batches);
    this.makeDue(batches[0]!, waitedMs * this.lines.size);
  }

  /** Counts down the waits of the overtaken. */
  tick({ periodMs, longestMs }: Schedule): void {
    for (const [batch, ticks] of this.overtaken) {
      if (!batch.isLive) this.overtaken.delete(batch);
      if (--ticks.left > 0) continue;
      ticks.left = ticks.wait = Math.min(2 * ticks.wait, Math.floor(longestMs / periodMs));
      this.makeDue(batch);
    }
  }

  /** Gives one more try to those that `wants` picks. With `keepsOrder`, a failure stops a line. */
  tryLast(wants: (batch: ParkedBatch<T>) => boolean, keepsOrder: boolean): void {
    const inLine = [...this.lines.keys()].flatMap((line) =>
      this.pruned(line, 0).slice(0, keepsOrder ? 1 : undefined),
    );
    for (const batch of [...inLine, ...this.overtaken.keys()])
      if (wants(batch)) this.makeDue(batch);
  }

  /** Resolves when its lane rests with no batch due. */
  whenDone(): Promise<void> {
    return new Promise((resolve) => this.onDone.push(resolve));
  }

  noteRest(isHalted: boolean): void {
    if (isHalted || !this.hasDue) for (const resolve of this.onDone.splice(0)) resolve();
  }

  private begin(
    parked: ParkedBatch<T>,
    place: number,
    length: number,
    waitedMs: number,
  ): Batch<T> | undefined {
    this.due.delete(parked);
    return this.outcomes.toTry(parked, { place, length, waitedMs });
  }

  /** The line, without those at this place that have left it. */
  private pruned(line: number, place: number): readonly ParkedBatch<T>[] {
    const batches = this.lines.get(line) ?? [];
    let end = place;
    while (end < batches.length && !batches[end]!.isLive) end++;
    if (end > place) batches.splice(place, end - place);
    if (batches.length === 0) this.lines.delete(line);
    return batches;
  }

  private makeDue(batch: ParkedBatch<T>, waitedMs = 0): void {
    if (batch.isLive && !batch.isBeingTried) this.due.set(batch, waitedMs);
  }
}

/** Under `auto` letters are everyday, and so only this many lanes try one in each period. */
const AUTO_TURNS = 4;

/** What the timer needs of a lane. */
interface TurnTaker<T> {
  readonly parkedLines: ParkedLines<T> | undefined;
  readonly isBusy: boolean;
  wake(): void;
  /** It may have become idle. */
  retire(): void;
}

/** Gives the lanes that have parked batches their turns to try one. */
export class Turns<T> {
  /** Whichever has had its turn stands last. */
  private readonly lanes = new Set<TurnTaker<T>>();
  private readonly triedAtExit = new WeakSet<ParkedBatch<T>>();
  private schedule: Schedule | undefined;
  private timer: Timer | undefined = undefined;
  private hasHurried = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly settings: Settings,
  ) {
    // With a transport, the letters here are only those that a stop has left.
    this.schedule = settings.hasTransport ? undefined : scheduleOf(settings.retry);
    runtime.drain.onBegin(() => this.tryLast());
  }

  /** How many lanes have parked batches to try. */
  get size(): number {
    return this.lanes.size;
  }

  /** Whether a newly parked batch is one to try again. */
  wants({ facts, isOvertaken }: ParkedBatch<T>): boolean {
    const isInTime = !isOvertaken || this.settings.redrivesOvertaken;
    return this.schedule !== undefined && facts.isAutomatic && isInTime;
  }

  add(lane: TurnTaker<T>): void {
    this.lanes.add(lane);
    this.arm();
  }

  /** A journal has brought back its letters, and the sink may have come back meanwhile. */
  restored(): void {
    if (this.runtime.drain.hasBegun) this.tryLast();
    else this.give(this.lanes, (lines) => lines.tryOldest());
  }

  /** A try has succeeded, so no lane waits for its turn. */
  hurry(): void {
    // Once a tick is enough, or a lane that still fails would be tried at each success of another.
    if (this.hasHurried || this.timer === undefined) return;
    this.hasHurried = true;
    this.give(this.lanes, (lines) => lines.tryOldest());
  }

  async whenTried(): Promise<void> {
    const busy = [...this.lanes].filter((lane) => lane.isBusy);
    await Promise.all(busy.map((lane) => lane.parkedLines!.whenDone()));
  }

  /** Lets go of the lanes whose batches have all been delivered, redriven or cleared. */
  prune(): void {
    for (const lane of this.lanes)
      if (lane.parkedLines!.isEmpty && this.lanes.delete(lane)) lane.retire();
  }

  close(): void {
    this.schedule = undefined;
    this.timer?.cancel();
  }

  /** One more try for each. A journal keeps what fails, so there nothing needs to go out of order. */
  private tryLast(): void {
    const { triedAtExit: tried } = this;
    const wants = (batch: ParkedBatch<T>): boolean =>
      this.runtime.drain.hasBegun || (!tried.has(batch) && Boolean(tried.add(batch)));
    // Most of `auto`'s letters are bad for good, and the others follow if the oldest lands.
    const keepsOrder = this.settings.hasJournal || this.settings.isAuto;
    this.give(this.lanes, (lines) => lines.tryLast(wants, keepsOrder));
  }

  private give(lanes: Iterable<TurnTaker<T>>, turn: (lines: ParkedLines<T>) => void): void {
    for (const lane of lanes) {
      turn(lane.parkedLines!);
      lane.wake();
    }
  }

  private arm(): void {
    if (this.timer !== undefined) return;
    const schedule = this.schedule!;
    const { clock } = this.runtime;
    const armedAt = clock.now();
    // A timer may be late, and the policy looks for what has fallen due since the last turn.
    const tick = (): void => this.tick(schedule, clock.now() - armedAt);
    this.timer = clock.setTimer(tick, schedule.periodMs);
    this.timer.unref();
  }

  private tick(schedule: Schedule, sinceLastMs: number): void {
    const { lanes } = this;
    const { isAuto, hasGroups } = this.settings;
    this.timer = undefined;
    this.hasHurried = false;
    // Asked first, or overtaken batches that fall due at every tick would keep the others waiting.
    const idle = [...lanes].filter(
      (lane) => (isAuto || !lane.isBusy) && lane.parkedLines!.hasInLine,
    );
    this.give(lanes, (lines) => lines.tick(schedule));
    this.prune();
    // Each group has a sink of its own, so one's failure says nothing of the next.
    const chosen = idle.slice(0, isAuto ? AUTO_TURNS : hasGroups ? Infinity : 1);
    for (const lane of chosen) if (lanes.delete(lane)) lanes.add(lane);
    const waitedMs = (sinceLastMs * idle.length) / chosen.length;
    this.give(chosen, (lines) => lines.tryOldest(waitedMs));
    if (lanes.size > 0) this.arm();
  }
}
