import { ManualClock } from '../../lib/testing/manual-clock.js';

/** The manual clock, made strict: nothing runs unless the test lets it. */
export class FakeClock extends ManualClock {
  /** Holds the callback until the clock settles. */
  defer(callback) {
    this.deferred.push(callback);
  }

  whenTimerIsSet() {
    throw new Error('The promise is pending, and no timer is left to settle it.');
  }
}
