/** A pending callback of a {@link Clock}. */
export interface Timer {
  /** Does nothing once the callback has run. */
  cancel(): void;
  /** Lets the process exit while this timer is pending. */
  unref(): void;
}

/** All that the library knows of time. Pass your own to replay a schedule in a test. */
export interface Clock {
  /** Monotonic milliseconds since any fixed point. */
  now(): number;
  /** Calls back after `delayMs`. */
  setTimer(callback: () => void, delayMs: number): Timer;
  /** Calls back on a later turn of the event loop, after pending I/O. */
  defer(callback: () => void): void;
}
