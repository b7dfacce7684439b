// The one loop that takes batches to their outcome, for every store and every set of rules.
//
//            ┌────────────── the policy's steps ◀────────────── failure
//            ▼                                                     │
//   lease ─▶ parts ─▶ [the oldest parked batch, if any] ─▶ sender ─┤
//     ▲                                                            │
//     └──────────── done, divided, parked, overtaken ◀────────── success
import type { Batch, Returned } from '../model/batch.js';
import { FREE_LINE, type Lease, type Soon } from '../model/ports/lease.js';
import type { ItemOrRecord, ItemRecord } from '../model/record.js';
import type { Route } from '../model/route.js';
import type { Failures, Wait } from './failures.js';
import { decide, Part, review, type Rules, type Step } from './policy.js';
import { type Call, GateError, type Sender } from './sender.js';
import { kindOf, type Verdict } from './verdict.js';

/** Where a courier's batches go. */
export interface Outlet<T> {
  readonly send: Sender<T>;
  readonly isTransport: boolean;
}

/** How the try of a parked batch has ended. `'changed'`: the store has to be asked again. */
type Tried = 'landed' | 'failed' | 'changed';

/** A promise only if there is something to wait for. */
type Taken = Promise<unknown> | void;

const NONE: readonly number[] = [];

/** Delivers for one lane, one call at a time. */
export class Courier<T> {
  /** What has no outcome yet, in order. Parked batches are never among it, but stay in the store. */
  private readonly parts: Part<T>[] = [];
  /** Set after a parked batch's try has failed: the next call is the lane's own batch's. */
  private isOwnTurn = false;
  private isTrying = false;
  /** The batch that it has been failing with, and since when, until any item has its outcome. */
  private stuck: { batch: Batch<T>; readonly since: number } | undefined = undefined;
  /** Set during a wait that may end early. */
  private isListening = false;
  private letters = 0;
  /** Set while the rules are between two steps, and count on finding the parts as they left them. */
  private isDeciding = false;
  private onRelented: (() => void)[] | undefined = undefined;

  constructor(
    private readonly lease: Lease<T>,
    readonly call: Call<T>,
    private readonly outlet: Outlet<T>,
    private readonly rules: Rules<T>,
    private readonly failures: Failures<T>,
  ) {}

  /** Whether all that it does is to wait for leave to try a parked batch. */
  get onlyWaitsToTry(): boolean {
    return this.isTrying && this.parts.length === 0 && !this.call.processor.isCalling;
  }

  /** What it waits for, unless that is a transport. */
  get wait(): Wait<T> | undefined {
    const { stuck } = this;
    const batch = this.stuck?.batch ?? this.parts.find(hasFailed)?.batch;
    if (batch === undefined || this.outlet.isTransport) return undefined;
    const since = stuck?.since ?? this.call.processor.startedAt;
    return { batch, since, isSearching: this.rules.isSearching === true };
  }

  /** Resolves true once every item has an outcome, or false if the rest is left for `abandon`. */
  async deliver(batch: Batch<T>): Promise<boolean> {
    const { parts, rules, lease, call } = this;
    const { waits } = call;
    if (batch.parked) {
      await this.takeTurn(batch);
      return !waits.isHalted;
    }
    parts.push(rules.begin(batch));
    const first = review(parts[0]!);
    if (first) await this.take(first);
    while (parts.length > 0 && !waits.isHalted) {
      if (this.onRelented && !rules.isRelenting(parts)) this.endRelenting();
      const part = rules.next(parts);
      if (!(part instanceof Part)) {
        await this.take(part);
        continue;
      }
      const prepared = lease.prepare(part.batch, waits);
      if (prepared !== undefined) await prepared;
      let lines = lease.lines(batch.route);
      if (lines instanceof Promise) lines = await lines;
      const ahead = lines.size === 0 ? NONE : rules.linesAhead(part.batch, lines);
      if (ahead.length > 0 && !this.isOwnTurn && (await this.tryAhead(part, ahead))) continue;
      if (lease.supersede) await lease.supersede(part.batch);
      let verdict: Verdict<T> | undefined;
      try {
        verdict = await this.send(part.batch);
      } catch (error) {
        verdict = this.refused(error);
      }
      const settled = this.settle(part, verdict, ahead);
      if (settled !== undefined) await settled;
    }
    if (this.onRelented) this.endRelenting();
    return !waits.isHalted;
  }

  /** Something has happened that its rules may want to hear of before their pause is over. */
  nudge(): void {
    if (!this.isListening) return;
    this.isListening = false;
    this.call.waits.cutBackoff();
  }

  /** Turns what it waits on into letters, and resolves with how many. */
  async giveUpWaiting(): Promise<number> {
    const before = this.letters;
    if (this.parts.length === 0) return 0;
    this.rules.relent(this.parts);
    const relented = new Promise<void>((resolve) => (this.onRelented ??= []).push(resolve));
    this.call.waits.interrupt();
    await relented;
    return this.letters - before;
  }

  /** Takes those of these records out of its batches that have been in no call, and returns them. */
  withdraw(records: ReadonlySet<ItemRecord<T>>): ItemRecord<T>[] {
    const { parts } = this;
    const taken: ItemRecord<T>[] = [];
    const isGone = (member: ItemOrRecord<T>): boolean => records.has(member as ItemRecord<T>);
    for (let at = parts.length - 1; at >= 0 && records.size > 0 && !this.isDeciding; at--) {
      const part = parts[at]!;
      const { batch } = part;
      if (batch.attempts > 0 || batch.mayBeStored || batch.partOf !== undefined) continue;
      const gone = batch.list.members.filter(isGone) as ItemRecord<T>[];
      if (gone.length === 0) continue;
      for (const record of gone) taken.push(record);
      const rest = batch.withdraw(isGone);
      parts.splice(at, 1, ...(rest ? [part.partFor(rest)] : []));
      if (rest) this.lease.divide(batch, [rest]);
    }
    if (taken.length > 0 && parts.length === 0) {
      this.rules.forget?.();
      this.takeAll();
    }
    return taken;
  }

  /** No batch follows for now. */
  rest(): void {
    this.call.rest();
  }

  /** Stops for good, and returns in order what has no outcome. */
  abandon(reason: Error): Batch<T>[] {
    this.call.waits.halt(reason);
    this.call.processor.rest(reason);
    return this.takeAll();
  }

  /** Returns in order what has no outcome, and has no more to do with it. */
  takeAll(): Batch<T>[] {
    this.stuck = undefined;
    this.endRelenting();
    this.failures.recovered(this);
    return this.parts.splice(0).map(({ batch }) => batch);
  }

  private endRelenting(): void {
    for (const resolve of this.onRelented ?? []) resolve();
    this.onRelented = undefined;
  }

  private send(batch: Batch<T>, instead?: () => Promise<Batch<T>>): Soon<Verdict<T> | undefined> {
    const { call } = this;
    if (call.waits.isHalted) return undefined;
    call.batch = batch;
    call.instead = instead;
    return this.outlet.send(call);
  }

  /** A closed pool or a limiter that throws fails the attempt, as the processor might have. */
  private refused(thrown: unknown): Verdict<T> {
    if (!(thrown instanceof GateError)) throw thrown;
    const error = thrown.cause;
    const { batch } = this.call;
    batch.attempts++;
    batch.error = error;
    batch.itemErrors = undefined;
    return { ok: false, batch, kind: kindOf(error, this.rules.retry) };
  }

  /** Acts on a call with one of the lane's own parts, which would overtake the lines `ahead`. */
  private settle(part: Part<T>, verdict: Verdict<T> | undefined, ahead: readonly number[]): Taken {
    const { rules, call } = this;
    if (verdict === undefined || call.waits.isHalted) return undefined;
    this.isOwnTurn = false;
    rules.note?.(part, verdict, call.processor.startedAt);
    if (verdict.ok) return this.finish(part, verdict, ahead);
    if (part.batch.list.size > 1) this.failures.warnIfPartlyStored(part.batch.error);
    return this.take(decide(part, verdict, rules), ahead);
  }

  private finish(part: Part<T>, returned?: Returned, ahead = NONE): Taken {
    const { batch } = part;
    this.replace(part, []);
    // First, since the outcome lets writers in, and they may ask what is still to be tried.
    const passed = ahead.length > 0 && Promise.all(ahead.map((line) => this.overtake(batch, line)));
    this.lease.done(batch, returned);
    return passed || undefined;
  }

  private async overtake(by: Batch<T>, line: number): Promise<void> {
    const { areTried, whyNot } = this.rules.overtaken;
    const letters = await this.lease.overtake(by.route, line, areTried, by.parked && by);
    if (!areTried && whyNot !== undefined) this.failures.left(letters, whyNot);
  }

  private async take(steps: readonly Step<T>[], ahead?: readonly number[]): Promise<void> {
    const { waits } = this.call;
    for (const step of steps) {
      const isMoot = waits.isHalted || ('part' in step && step.part.batch.isWithdrawn);
      const taken = isMoot ? undefined : this.takeStep(step, ahead);
      if (taken !== undefined) await taken;
    }
    // Isolating many bad items waits for no timer, and would hold the event loop.
    const turn = waits.yieldIfDue();
    if (turn === undefined) return;
    this.isDeciding = true;
    await turn;
    this.isDeciding = false;
  }

  private takeStep(step: Step<T>, ahead?: readonly number[]): Taken {
    const { lease, failures } = this;
    const { waits } = this.call;
    switch (step.do) {
      case 'divide':
        this.replace(step.part, step.into);
        return lease.divide(
          step.part.batch,
          step.into.map(({ batch }) => batch),
        );
      case 'finish':
        return this.finish(step.part, undefined, ahead);
      case 'retry':
        return this.retry(step);
      case 'wait':
        return step.endsEarly ? this.listen(step.ms) : waits.pause(step.ms);
      case 'look': {
        const batch = lease.further?.(step.least);
        return void (batch && this.parts.push(this.rules.begin(batch)));
      }
      case 'giveUp':
        return this.giveUp(step);
      case 'leave':
        this.replace(step.part, []);
        failures.left(step.part.batch.list.size, step.why);
        return lease.leave(step.part.batch);
      case 'discard':
        this.replace(step.part, []);
        return lease.remove(step.part.batch);
      case 'halt':
        return waits.halt(step.part.batch.error);
      case 'keep':
        return undefined;
    }
  }

  private retry({ part: { batch }, backoff }: Step<T> & { do: 'retry' }): Taken {
    const { failures, call } = this;
    (this.stuck ??= { batch, since: call.processor.startedAt }).batch = batch;
    failures.willRetry(this, batch, this.wait);
    return backoff === undefined ? undefined : call.waits.backoff(backoff);
  }

  private async listen(ms: number): Promise<void> {
    const { sink, waits } = this.call;
    this.isListening = true;
    (sink.listeners ??= new Set()).add(this);
    await waits.pause(ms);
    sink.listeners.delete(this);
    if (this.isListening) this.rules.waited?.();
    this.isListening = false;
  }

  private async giveUp({ part, reason, line }: Step<T> & { do: 'giveUp' }): Promise<void> {
    const { batch } = part;
    this.replace(part, []);
    this.letters += batch.list.size;
    if ((batch.parked ?? batch.refusal) === undefined) this.failures.failedForGood(batch);
    await this.failures.giveUp(this.lease, [batch], reason, line);
    if (reason === 'exhausted') this.lease.stalled?.();
  }

  private replace(part: Part<T>, into: readonly Part<T>[]): void {
    const { parts } = this;
    if (into.length === 0) this.stuck = undefined;
    if (parts.length === 1 && parts[0] === part && into.length === 0) {
      // Unlike the others, this keeps the array's storage for the next batch.
      parts.pop();
    } else {
      const at = parts.indexOf(part);
      if (at >= 0) parts.splice(at, 1, ...into);
    }
    if (this.stuck === undefined && (parts.length === 0 || !parts.some(hasFailed)))
      this.failures.recovered(this);
  }

  /**
   * Tries a parked batch that `own` would overtake, so that an outage ends with the oldest items
   * first. Resolves with false if there is none.
   */
  private async tryAhead(own: Part<T>, ahead: readonly number[]): Promise<boolean> {
    const { lease, rules } = this;
    const line = rules.lineToTry(ahead);
    const older = line === undefined ? undefined : await lease.parked(own.batch.route, line, 0);
    if (older === undefined) return false;
    if ((await this.tryParked(older, own, ahead)) !== 'landed') return true;
    await this.follow(older);
    this.isOwnTurn = true;
    return true;
  }

  /** A store has given a parked batch a turn. */
  private async takeTurn(first: Batch<T>): Promise<void> {
    const { route, parked: turn } = first;
    if (turn!.isOvertaken) return void (await this.tryParked(first));
    let { place } = turn!;
    let batch: Batch<T> | undefined = first;
    while (batch !== undefined && !this.call.waits.isHalted) {
      const tried = await this.tryParked(batch);
      if (tried === 'landed') return this.follow(batch);
      if (tried === 'failed') {
        place = batch === first && place === 0 ? this.rules.placeInDoubt(turn!) : 0;
        if (place === 0) return;
      }
      batch = await this.lease.parked(route, turn!.line, place);
    }
  }

  /** One has landed, so the sink may be back, and the lane's other parked batches follow. */
  private async follow({ route, parked }: Batch<T>): Promise<void> {
    // The letters of one outage stand together, perhaps far behind others that are bad for good.
    if (parked!.line === FREE_LINE && parked!.place > 0) {
      await this.sweep(route, FREE_LINE, parked!.place);
    }
    for (const line of [...(await this.lease.lines(route)).keys()])
      await this.sweep(route, line, 0);
  }

  private async sweep(route: Route, line: number, place: number): Promise<void> {
    for (let failed = 0; failed < this.rules.patience(line) && !this.call.waits.isHalted;) {
      const batch = await this.lease.parked(route, line, place);
      if (batch === undefined) return;
      const tried = await this.tryParked(batch);
      if (tried === 'changed') continue;
      failed = tried === 'failed' ? failed + 1 : 0;
      // One that lands in an ordered line overtakes all before it.
      place = tried === 'failed' ? place + 1 : line === FREE_LINE ? place : 0;
    }
  }

  /** With `own`, that goes in its place if it fails. */
  private async tryParked(batch: Batch<T>, own?: Part<T>, ahead = NONE): Promise<Tried> {
    const { lease, rules, call } = this;
    const part = rules.begin(batch);
    try {
      let steps = review(part);
      // A try that the sink has only asked to wait is made again.
      while (steps === undefined || steps[0]?.do === 'retry') {
        if (steps !== undefined) await this.take(steps);
        if (batch.parked!.isGone?.()) return 'changed';
        await lease.prepare(batch, call.waits);
        const verdict = await this.sendParked(batch, own);
        if (own?.batch === call.batch) await this.settle(own, verdict, ahead);
        if (own?.batch === call.batch || call.waits.isHalted) return 'failed';
        if (verdict !== undefined) rules.note?.(part, verdict, call.processor.startedAt);
        if (verdict?.ok) return await this.land(part, verdict);
        steps = verdict && decide(part, verdict, rules);
      }
      await this.take(steps);
      if (steps[0]?.do !== 'keep') return 'changed';
      this.isOwnTurn = own !== undefined;
      return 'failed';
    } finally {
      batch.parked!.claim?.(false);
      if (this.parts.length === 0) this.takeAll();
    }
  }

  private async sendParked(batch: Batch<T>, own?: Part<T>): Promise<Verdict<T> | undefined> {
    const instead = async (): Promise<Batch<T>> => {
      batch.parked!.claim?.(false);
      this.isOwnTurn = true;
      await this.lease.supersede?.(own!.batch);
      return own!.batch;
    };
    this.isTrying = true;
    try {
      return await this.send(batch, own && instead);
    } catch (error) {
      return this.refused(error);
    } finally {
      this.isTrying = false;
    }
  }

  private async land(part: Part<T>, returned: Returned): Promise<Tried> {
    const { line, place } = part.batch.parked!;
    await this.finish(part, returned, place > 0 && line !== FREE_LINE ? [line] : NONE);
    // A long line of parked batches waits for no timer, and would hold the event loop.
    await this.call.waits.yieldIfDue();
    return 'landed';
  }
}

function hasFailed<T>({ failures }: Part<T>): boolean {
  return failures > 0;
}
