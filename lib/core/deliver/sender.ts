// A call is a chain. Each link waits for what it guards, and wraps the next:
//
//   pause and hold → rate limit's line → breaker → concurrency → last look → timeout → processor
//
// A wait may outdate what the links before it have granted, so the last look asks them all again.
// If it fails there is no call: each link gives back what it holds, and the courier begins anew.
import type { BreakerPass } from '../../flow/breaker/breaker-pass.js';
import type { FiberPool, RateLimiter } from '../../flow/index.js';
import { MAX_TIMER_MS } from '../../flow/options/checks.js';
import type { Batch, Order } from '../model/batch.js';
import type { Evidence } from '../model/errors/evidence.js';
import type { Ledger } from '../model/ledger.js';
import type { Soon } from '../model/ports/lease.js';
import type { TransportSession } from '../model/ports/transport.js';
import { groupField } from '../model/route.js';
import type { GivenOptions, Settings } from '../options/settings.js';
import type { Drain } from '../runtime/drain.js';
import type { OrderKeys } from './order-keys.js';
import type { Listener, ProcessorCalls } from './processor.js';
import type { Sink } from './sink.js';
import { evidenceIn, holdOf, type Verdict } from './verdict.js';
import { Places, type Waits } from './waits.js';

/** One lane's way to its sink, and the batch that is on it. */
export class Call<T> implements Listener<T> {
  batch!: Batch<T>;
  /**
   * For a parked batch's try: readies the lane's own batch, to go in its place if the try fails.
   * The parked batch may be at fault itself, so it leaves the breaker's verdict to that call.
   */
  instead: (() => Promise<Batch<T>>) | undefined = undefined;
  pass: BreakerPass | undefined = undefined;
  /** A place that is given back as the call ends. A promise for that would cost a small batch a tenth. */
  place: Places | undefined = undefined;

  constructor(
    readonly sink: Sink,
    readonly waits: Waits,
    readonly processor: ProcessorCalls<T>,
    private readonly settings: Settings,
  ) {}

  /** The sink hears of it before the place is given back, or the next in line would slip through. */
  ended(verdict: Verdict<T>, abandoned?: Promise<void>): Soon<Verdict<T>> {
    const { waits } = this;
    if (!waits.isHalted) this.heed(verdict);
    this.leave();
    if (abandoned === undefined || !this.settings.retry.awaitAborted) return verdict;
    return waits.until((end) => void abandoned.then(end)).then(() => verdict);
  }

  leave(): undefined {
    this.place = void this.place?.release();
  }

  /** Lets go of the last batch, since no call follows for now. */
  rest(): void {
    this.batch = this.instead = undefined as never;
    this.leave();
    this.processor.rest();
  }

  private heed(verdict: Verdict<T>): void {
    const { sink, pass, settings } = this;
    if (verdict.ok) {
      pass?.succeed();
      return sink.succeeded();
    }
    const { kind, batch } = verdict;
    if (kind === 'retry' || kind === 'hold') sink.isFailing = true;
    const evidence = settings.isAuto && kind !== 'hold' ? evidenceIn(verdict) : undefined;
    // A search for a bad item fails many times in a row, at a sink that is sound.
    const mayBeItems = evidence !== undefined && !OF_THE_SINK.has(evidence);
    if (kind === 'retry' && batch.parked === undefined && !mayBeItems) pass?.fail(batch.error);
    if (kind === 'partial' && verdict.errors!.size < batch.list.size) sink.succeeded();
    if (evidence === 'throttled') sink.slowDown(settings.retry.maxDelayMs);
    const hold = holdOf(verdict, settings.retry);
    verdict.isFree = hold !== undefined && sink.hold(hold.ms) && hold.isAll;
  }
}

const OF_THE_SINK: ReadonlySet<Evidence> = new Set(['outage', 'throttled', 'noAnswer']);

/** Wraps what a shared pool or a limiter has thrown. */
export class GateError extends Error {}

function gateFailed(cause: unknown): never {
  throw new GateError('A call was not let through.', { cause });
}

/** Gives no verdict if it has made no call. */
export type Sender<T> = (call: Call<T>) => Soon<Verdict<T> | undefined>;

/** Whether `pause()` is in force. A drain, or the end of a script, ends it. */
export class Pause {
  isOn = false;
  private readonly listeners = new Set<() => void>();

  constructor(private readonly drain: Drain) {
    drain.onBegin(() => this.end());
  }

  begin(): void {
    this.isOn = !this.drain.hasBegun;
  }

  end(): void {
    if (!this.isOn) return;
    this.isOn = false;
    for (const listener of [...this.listeners]) listener();
  }

  /** Calls back at each end, until the returned function is called. */
  onEnd(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }
}

/** The links to the processor, with the limits that all lanes of a buffer share. */
export class SenderChain<T> {
  readonly send: Sender<T>;
  /** How many calls wait for `rateLimit`. */
  paced = 0;
  private readonly pool: FiberPool | undefined;
  private readonly limiter: RateLimiter | undefined;
  private readonly places = new Places(Infinity);
  /** Groups that are failing share half the places, since their calls may hang. */
  private readonly failingPlaces = new Places(Infinity);
  /** Lines lanes up at the limiter, so that none is starved. */
  private readonly limiterLine = new Places(1);
  /** The call at the head of that line, and how long the limiter has told it to wait. */
  private head: { readonly call: Call<T>; waitMs: number } | undefined = undefined;

  constructor(
    { concurrency, rateLimit, circuitBreaker }: GivenOptions,
    private readonly settings: Settings,
    private readonly ledger: Ledger,
    private readonly pause: Pause,
  ) {
    this.pool = typeof concurrency === 'object' ? concurrency : undefined;
    this.limiter = rateLimit;
    this.retune();
    let send = this.withPlace(this.orInstead((call) => this.lastLook(call)));
    if (circuitBreaker) send = this.withBreaker(send);
    if (rateLimit) send = this.inLimiterLine(send);
    this.send = this.unlessHeld(send);
  }

  retune(): void {
    const { pool } = this;
    const { concurrency } = this.settings;
    this.places.resize(concurrency);
    const all = pool === undefined ? concurrency : pool.busyFibers + pool.idleFibers;
    this.failingPlaces.resize(Math.max(1, Math.floor(all / 2)));
  }

  private unlessHeld(next: Sender<T>): Sender<T> {
    const { pause } = this;
    const wait = async ({ waits, sink }: Call<T>): Promise<undefined> => {
      if (pause.isOn) await waits.until((end) => pause.onEnd(end));
      else await waits.stalled(waits.sleep(sink.holdLeftMs()));
      return undefined;
    };
    return (call) => (pause.isOn || call.sink.holdLeftMs() > 0 ? wait(call) : next(call));
  }

  /** The limiter itself is asked at the last look, or calls would bunch up behind a place. */
  private inLimiterLine(next: Sender<T>): Sender<T> {
    return async (call) => {
      const { waits, sink } = call;
      // A cooldown may be one group's alone, so it is not waited out in the line.
      if (sink.breaker?.isOpen) (await this.passBreaker(call))?.release();
      if (!(await waits.take(this.limiterLine))) return undefined;
      const head = (this.head = { call, waitMs: 0 });
      try {
        while (!sink.breaker?.isOpen) {
          const verdict = await next(call);
          if (head.waitMs === 0) return verdict;
          this.paced++;
          await waits.sleep(Math.min(head.waitMs, MAX_TIMER_MS));
          this.paced--;
          head.waitMs = 0;
        }
        return undefined;
      } finally {
        if (this.head === head) this.leaveLimiterLine();
      }
    };
  }

  private leaveLimiterLine(): void {
    this.head = undefined;
    this.limiterLine.release();
  }

  private withBreaker(next: Sender<T>): Sender<T> {
    return async (call) => {
      const pass = (call.pass = await this.passBreaker(call));
      try {
        return pass && (await next(call));
      } finally {
        pass?.release();
      }
    };
  }

  private passBreaker({ sink, waits }: Call<T>): Promise<BreakerPass | undefined> {
    const pass = waits.acquire(sink.breaker!);
    return sink.breaker!.isOpen ? waits.stalled(pass) : pass;
  }

  private withPlace(next: Sender<T>): Sender<T> {
    const { pool, places, failingPlaces } = this;
    const wait = async (call: Call<T>): Promise<Verdict<T> | undefined> => {
      const { waits, sink } = call;
      const isRationed =
        sink.isFailing && sink.group !== undefined && (await waits.take(failingPlaces));
      let leave: (() => void) | undefined;
      try {
        if (pool !== undefined) leave = await waits.acquire(pool).catch(gateFailed);
        else if (await waits.take(places)) leave = places.release;
        // Each call that ends hands its place on at once, so a backlog would never let the loop turn.
        const turn = leave && waits.yieldIfDue();
        if (turn !== undefined) await turn;
        return leave && (await next(call));
      } finally {
        leave?.();
        if (isRationed) failingPlaces.release();
      }
    };
    // Only the longer way gives the place back if a limiter throws, or keeps it past a timeout.
    const isPlain = (pool ?? this.limiter) === undefined && !this.settings.retry.awaitAborted;
    return (call) => {
      const isRationed = call.sink.isFailing && call.sink.group !== undefined;
      if (!isPlain || isRationed || call.instead || !places.tryTake()) return wait(call);
      call.place = places;
      return next(call) ?? call.leave();
    };
  }

  private orInstead(next: Sender<T>): Sender<T> {
    const tryFirst = async (call: Call<T>): Promise<Verdict<T> | undefined> => {
      const verdict = await next(call);
      if (verdict?.ok !== false || verdict.kind !== 'retry' || call.waits.isHalted) return verdict;
      call.batch = await call.instead!();
      return next(call);
    };
    return (call) => (call.instead === undefined ? next(call) : tryFirst(call));
  }

  private lastLook(call: Call<T>): Soon<Verdict<T> | undefined> {
    const { batch, sink } = call;
    const isOutdated = call.pass?.isStale || this.places.isOverLimit || call.waits.isHalted;
    if (isOutdated || this.pause.isOn || sink.holdLeftMs() > 0) return undefined;
    if (batch.isWithdrawn || batch.parked?.isGone?.()) return undefined;
    if (this.limiter && !this.takeToken(call)) return undefined;
    batch.parked?.claim?.(true);
    sink.noteCall();
    countAttempt(batch, this.ledger);
    return call.processor.call(batch, call);
  }

  private takeToken(call: Call<T>): boolean {
    let waitMs: number;
    try {
      waitMs = this.limiter!.tryAcquire();
    } catch (error) {
      gateFailed(error);
    }
    if (this.head?.call === call) {
      if (waitMs > 0) this.head.waitMs = waitMs;
      else this.leaveLimiterLine();
    }
    return !(waitMs > 0);
  }
}

function countAttempt<T>(batch: Batch<T>, ledger: Ledger): void {
  if (batch.attempts++ > 0) ledger.retries++;
  batch.mayBeStored = true;
}

/** With a transport there are two backlogs in a row, and this is the sender of the first. */
export function forwardTo<T>(
  transport: TransportSession,
  ledger: Ledger,
  keys?: OrderKeys<T>,
): Sender<T> {
  /** A partition takes one batch until it has it, though many groups may share the partition. */
  const turns: { readonly line: Places; batch?: Batch<T>; order?: Order }[] = [];
  return async ({ batch, waits }) => {
    const { id, partOf, partition, trigger, list, route } = batch;
    const turn = (turns[partition] ??= { line: new Places(1) });
    if (turn.batch !== batch && !(await waits.take(turn.line))) return undefined;
    if (batch.isWithdrawn) return void turn.line.release();
    // Once it has been sent, it can no longer be told from a batch of an earlier process.
    if (turn.batch !== batch) turn.order = keys?.orderOf(batch);
    turn.batch = batch;
    const items = list.records().map((record) => record.payload!);
    const shipment = { id, partOf, partition, ...groupField(route), trigger, bytes: list.bytes };
    try {
      countAttempt(batch, ledger);
      await transport.send({ ...shipment, order: turn.order, items }, waits.signal);
    } catch (error) {
      if (!waits.isHalted) batch.error = error;
      return { ok: false, batch, kind: 'retry' };
    }
    turn.batch = undefined;
    turn.line.release();
    return { ok: true, batch, value: undefined };
  };
}
