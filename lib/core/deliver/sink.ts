import type { BreakerPass } from '../../flow/breaker/breaker-pass.js';
import type { Clock, Timer } from '../../flow/clock/clock.js';
import { CircuitBreaker, type CircuitBreakerOptions } from '../../flow/index.js';
import type { Group } from '../model/route.js';
import type { GivenOptions } from '../options/settings.js';
import type { Runtime } from '../runtime/runtime.js';

/** A sink that only ever asks for patience spends attempts again after this long. */
const FREE_HOLDS_MS = 600_000;
const LEAST_SPACING_MS = 50;
/** How long a failing group's sink is remembered between two jobs of a transport. */
const REMEMBERED_MS = 600_000;
/** The bounds of the time between a drain's trial calls. */
const MIN_TRIAL_GAP_MS = 100;
const MAX_TRIAL_GAP_MS = 2000;

/** A circuit breaker as a buffer uses it. A drain cannot wait out a cooldown, so it makes trial calls. */
export class Breaker {
  private readonly breaker: CircuitBreaker;
  private readonly unsubscribes: (() => void)[];
  private waiting = 0;
  private timer: Timer | undefined = undefined;
  private nextTrialAt = -Infinity;

  constructor(
    private readonly runtime: Runtime,
    given: CircuitBreaker | CircuitBreakerOptions,
    /** For the breaker of one group. */
    of?: { readonly group: Group },
  ) {
    const { name: buffer, clock, events, log } = runtime;
    const topic = events.topics.breaker;
    const breaker =
      given instanceof CircuitBreaker ? given : new CircuitBreaker({ clock, ...given });
    this.breaker = breaker;
    this.unsubscribes = [
      breaker.on('opened', () => {
        const whose = of === undefined ? 'its' : "a group's";
        log.warn(
          'breaker',
          () => `${whose} circuit breaker is open; batches wait for the cooldown.`,
        );
        this.planTrial();
        topic.emit({ buffer, ...of, state: 'open' });
      }),
      breaker.on('half_opened', () => topic.emit({ buffer, ...of, state: 'halfOpen' })),
      breaker.on('closed', () => topic.emit({ buffer, ...of, state: 'closed' })),
      runtime.drain.onBegin(() => this.planTrial()),
    ];
  }

  get state(): CircuitBreaker['state'] {
    return this.breaker.state;
  }

  get isOpen(): boolean {
    return this.breaker.state === 'open';
  }

  async acquire(signal: AbortSignal): Promise<BreakerPass> {
    this.waiting++;
    try {
      const pass = this.breaker.acquire(signal);
      this.planTrial();
      return await pass;
    } finally {
      if (--this.waiting === 0) this.timer = void this.timer?.cancel();
    }
  }

  /** Lets go of a shared breaker. */
  close(): void {
    for (const unsubscribe of this.unsubscribes) unsubscribe();
  }

  private planTrial(): void {
    const { breaker } = this;
    const { clock, drain } = this.runtime;
    if (!(drain.hasBegun || drain.isAtExit) || this.waiting === 0 || this.timer) return;
    const trial = (): void => {
      this.timer = undefined;
      if (breaker.state !== 'open') return;
      const gapMs = Math.min(MAX_TRIAL_GAP_MS, drain.remainingMs / 2);
      this.nextTrialAt = clock.now() + Math.max(MIN_TRIAL_GAP_MS, gapMs);
      breaker.endCooldown();
    };
    this.timer = clock.setTimer(trial, Math.max(0, this.nextTrialAt - clock.now()));
    this.timer.unref();
  }
}

/** What is known of where calls go. Partitions share one sink, and each group is one. */
export class Sink {
  /** Whether the last call failed for a reason that says something of the sink. */
  isFailing = false;
  /** The lanes that pause until a call of another succeeds. */
  listeners: Set<{ nudge(): void }> | undefined = undefined;
  /** The least time between calls, since it has asked for fewer and named no time. */
  spacingMs = 0;
  private nextCallAt = -Infinity;
  private successes = 0;
  /** Set from a `RetryAfterError` until the next success. */
  private held: { readonly since: number; until: number } | undefined = undefined;

  constructor(
    private readonly clock: Clock,
    public breaker: Breaker | undefined,
    readonly group?: Group,
  ) {}

  /** Lets no call begin for this long. Returns false once the sink has asked for too long. */
  hold(ms: number): boolean {
    const now = this.clock.now();
    const held = (this.held ??= { since: now, until: now });
    held.until = Math.max(held.until, now + ms);
    return now - held.since < FREE_HOLDS_MS;
  }

  holdLeftMs(): number {
    if (this.held === undefined && this.spacingMs === 0) return 0;
    return Math.max(0, Math.max(this.held?.until ?? -Infinity, this.nextCallAt) - this.clock.now());
  }

  slowDown(longestMs: number): void {
    this.spacingMs = Math.max(LEAST_SPACING_MS, Math.min(longestMs, 1.5 * this.spacingMs));
    this.successes = 0;
    this.noteCall();
  }

  noteCall(): void {
    if (this.spacingMs > 0) this.nextCallAt = this.clock.now() + this.spacingMs;
  }

  succeeded(): void {
    this.isFailing = false;
    if (this.listeners?.size) for (const lane of this.listeners) lane.nudge();
    if (this.spacingMs > 0) this.easeOff();
    if (this.held === undefined) return;
    // A call that began before the hold does not lift it.
    const since = this.clock.now();
    this.held = this.held.until > since ? { since, until: this.held.until } : undefined;
  }

  /** Slowly at first, since the limit is near, and faster the longer none is met. */
  private easeOff(): void {
    this.spacingMs *= Math.max(0.5, 1 - ++this.successes / 200);
    if (this.spacingMs < LEAST_SPACING_MS / 10) this.spacingMs = 0;
  }
}

/** A buffer's sinks. That of a group goes with the group's last work, unless it has to be heeded. */
export class Sinks {
  /** That of the partitions. Its breaker is absent where each group has its own. */
  readonly shared: Sink;
  private readonly groupBreaker: CircuitBreakerOptions | undefined;
  /** The sinks of groups that are not in use, the one that was kept first in front. */
  private readonly kept = new Map<Group, { readonly sink: Sink; readonly until: number }>();

  constructor(
    private readonly runtime: Runtime,
    { circuitBreaker, groupBy }: GivenOptions,
  ) {
    const isEachOwn = groupBy !== undefined && !(circuitBreaker instanceof CircuitBreaker);
    this.groupBreaker = isEachOwn ? circuitBreaker : undefined;
    const breaker = isEachOwn ? undefined : circuitBreaker;
    this.shared = new Sink(runtime.clock, breaker && new Breaker(runtime, breaker));
  }

  /** A group has one holder at a time, who calls `release`. */
  take(group: Group | undefined): Sink {
    const { runtime, groupBreaker, kept } = this;
    if (group === undefined) return this.shared;
    const sink = kept.get(group)?.sink ?? new Sink(runtime.clock, this.shared.breaker, group);
    if (kept.size > 0) kept.delete(group);
    if (groupBreaker) sink.breaker ??= new Breaker(runtime, groupBreaker, { group });
    return sink;
  }

  /** `mayHaveWork` is for a transport, which cannot tell whether more of the group is on its way. */
  release(sink: Sink, mayHaveWork: boolean): void {
    const { group } = sink;
    if (group === undefined) return;
    const isUnwell = sink.isFailing || (sink.breaker?.state ?? 'closed') !== 'closed';
    const isRemembered = mayHaveWork && isUnwell;
    if (!isRemembered) this.forget(sink);
    const leftMs = Math.max(sink.holdLeftMs(), isRemembered ? REMEMBERED_MS : 0);
    if (leftMs === 0) return;
    const now = this.runtime.clock.now();
    for (const [other, { sink: old, until }] of this.kept) {
      if (until > now) break;
      this.forget(old);
      this.kept.delete(other);
    }
    this.kept.set(group, { sink, until: now + leftMs });
  }

  close(): void {
    this.shared.breaker?.close();
  }

  private forget(sink: Sink): void {
    sink.isFailing = false;
    if (this.groupBreaker) sink.breaker = void sink.breaker?.close();
  }
}
