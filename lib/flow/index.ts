export type { CircuitBreakerOptions } from './breaker/breaker-options.js';
export { CircuitBreaker, type CircuitState } from './breaker/circuit-breaker.js';
export type { Clock, Timer } from './clock/clock.js';
export {
  SlideWindowCounter,
  type SlideWindowCounterOptions,
} from './counter/slide-window-counter.js';
export type { WindowCounter } from './counter/window-counter.js';
export { DebounceController, type DebounceOptions } from './debounce/debounce-controller.js';
export { BufferOptionsError } from './errors/buffer-options.error.js';
export { BufferError } from './errors/buffer.error.js';
export {
  CircuitOpenError,
  MutexLockedError,
  PoolClosedError,
  PoolFullError,
  PoolTimeoutError,
  RateLimitedError,
} from './errors/flow-errors.js';
export {
  type CountingLimiterOptions,
  CountingRateLimiter,
} from './limiters/counting-rate-limiter.js';
export {
  type LeakyBucketOptions,
  LeakyBucketRateLimiter,
} from './limiters/leaky-bucket-rate-limiter.js';
export {
  RateLimiterManager,
  type RateLimiterManagerOptions,
} from './limiters/rate-limiter-manager.js';
export type { ManagedLimiter, RateLimiter } from './limiters/rate-limiter.js';
export {
  type TokenBucketOptions,
  TokenBucketRateLimiter,
} from './limiters/token-bucket-rate-limiter.js';
export { MemoryMutex, type MemoryMutexOptions } from './mutex/memory-mutex.js';
export type { Numeric } from './options/checks.js';
export { FiberPool, type FiberPoolOptions, type FiberTask } from './pool/fiber-pool.js';
