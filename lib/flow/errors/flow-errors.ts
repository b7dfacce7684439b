import { BufferError } from './buffer.error.js';

/** A limiter refused the call. Code `BUFFER_RATE_LIMITED`. */
export class RateLimitedError extends BufferError {
  constructor(
    /** Milliseconds until a call could pass, if no other comes first. */
    readonly retryAfterMs: number,
  ) {
    super('BUFFER_RATE_LIMITED', `The rate limit is reached; try again in ${retryAfterMs} ms.`);
  }
}

/** A circuit breaker refused the call. Code `BUFFER_CIRCUIT_OPEN`. */
export class CircuitOpenError extends BufferError {
  constructor(
    /** Milliseconds of cooldown left; 0 when it is over and a trial call is running. */
    readonly retryAfterMs: number,
  ) {
    super(
      'BUFFER_CIRCUIT_OPEN',
      retryAfterMs > 0
        ? `The circuit is open; try again in ${retryAfterMs} ms.`
        : 'The circuit is half open, and its one trial call is running.',
    );
  }
}

/** Every fiber is busy and the line is full. Code `BUFFER_POOL_FULL`. */
export class PoolFullError extends BufferError {
  constructor(readonly maxWaits: number) {
    super('BUFFER_POOL_FULL', `FiberPool: no fiber is free and maxWaits (${maxWaits}) is reached.`);
  }
}

/** No fiber came free in time, and the function was not called. Code `BUFFER_POOL_TIMEOUT`. */
export class PoolTimeoutError extends BufferError {
  constructor(readonly timeoutMs: number) {
    super('BUFFER_POOL_TIMEOUT', `FiberPool: no fiber came free within ${timeoutMs} ms.`);
  }
}

/** The pool was closed before the function could start. Code `BUFFER_POOL_CLOSED`. */
export class PoolClosedError extends BufferError {
  constructor() {
    super('BUFFER_POOL_CLOSED', 'FiberPool: the pool is closed.');
  }
}

/** The mutex is held, and the function was not called. Code `BUFFER_MUTEX_LOCKED`. */
export class MutexLockedError extends BufferError {
  constructor() {
    super('BUFFER_MUTEX_LOCKED', 'MemoryMutex: the lock is held.');
  }
}
