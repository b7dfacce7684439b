import type { BreakerPass } from '../../flow/breaker/breaker-pass.js';
import type { FiberPool, RateLimiter } from '../../flow/index.js';
import type { Settings } from '../options/settings.js';
import type { Pause } from './pause.js';
import { Places } from './places.js';

/** Leave to make one processor call. */
export interface Permit {
  /** Takes the call's verdict. */
  readonly pass: BreakerPass | undefined;
  /** Gives back the place among the concurrent calls. */
  readonly release: () => void;
}

/** Returns a permit with no verdict. */
export function giveBack(permit: Permit | undefined): void {
  permit?.pass?.release();
  permit?.release();
}

/** The limits that all lanes of a buffer share: `concurrency`, `rateLimit` and the pause. */
export class CallLimits {
  /** How many calls wait for `rateLimit`. */
  paced = 0;
  readonly places = new Places(Infinity);
  /** Groups that are failing share half the places, since their calls may hang. */
  readonly failingPlaces = new Places(Infinity);
  /** Lines lanes up at the limiter, so that none is starved. */
  readonly limiterLine = new Places(1);
  private readonly plainPermit: Permit = { pass: undefined, release: this.places.release };

  constructor(
    private readonly settings: Pick<Settings, 'concurrency'>,
    readonly pause: Pick<Pause, 'isOn' | 'onEnd'>,
    readonly pool?: FiberPool,
    readonly limiter?: RateLimiter,
  ) {
    this.retune();
  }

  /** A permit, if one is to be had without asking anyone. */
  tryEnter(): Permit | undefined {
    if (this.pool !== undefined || this.limiter !== undefined || this.pause.isOn) return undefined;
    return this.places.tryTake() ? this.plainPermit : undefined;
  }

  retune(): void {
    const { concurrency } = this.settings;
    this.places.resize(concurrency);
    const { pool } = this;
    const all = pool === undefined ? concurrency : pool.busyFibers + pool.idleFibers;
    this.failingPlaces.resize(Math.max(1, Math.floor(all / 2)));
  }
}
