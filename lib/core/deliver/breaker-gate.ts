import type { BreakerPass } from '../../flow/breaker/breaker-pass.js';
import type { Timer } from '../../flow/clock/clock.js';
import { CircuitBreaker, type CircuitBreakerOptions } from '../../flow/index.js';
import type { DrainSignal } from '../model/drain-signal.js';
import type { Runtime } from '../runtime/runtime.js';

/** The bounds of the time between a drain's trial calls. */
const MIN_TRIAL_GAP_MS = 100;
const MAX_TRIAL_GAP_MS = 2000;

/** A buffer's circuit breaker. A drain cannot wait out a cooldown, so it makes trial calls. */
export class BreakerGate {
  private readonly breaker: CircuitBreaker;
  private readonly unsubscribes: (() => void)[];
  private waiting = 0;
  private timer: Timer | undefined = undefined;
  private nextTrialAt = -Infinity;

  constructor(
    private readonly runtime: Runtime,
    private readonly drain: DrainSignal,
    given: CircuitBreaker | CircuitBreakerOptions,
    /** For the breaker of one group. */
    of?: { readonly group?: string | number },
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
      drain.onBegin(() => this.planTrial()),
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
    const { drain, breaker } = this;
    const { clock } = this.runtime;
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
