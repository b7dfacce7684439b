import type { HandlerOverrides } from '../deliver/processor.js';
import type { Interceptor } from '../model/batch-context.js';
import type { LetterView } from '../model/letter-view.js';

/** Given as a buffer's second constructor argument, it holds delivery until `start` is called. */
export const HOSTED = Symbol('hosted');

/** The levers of a Queue, Map or Counter that this package's other entry points pull. */
export interface BufferControl<T> {
  /** Lets a hosted buffer deliver. A second call does nothing. */
  start(handlers: HandlerOverrides<T>): void;
  /** Starts a run in each partition where items wait. */
  runNow(trigger: 'cron'): void;
  /**
   * Enters `'draining'`: from now on each write is delivered at once, and retries are fitted into
   * `timeoutMs`. Resolves when parked batches have had one more try, and a transport's consumer has
   * finished or released its batches, which takes no longer than that.
   */
  hurry(timeoutMs: number): Promise<void>;
  /** Wraps each processor call, until the returned function is called. */
  intercept(interceptor: Interceptor): () => void;
  /** The last error of each lane that is retrying. */
  retryErrors(): Iterable<unknown>;
  /** As `clearDeadLetters`, but over many turns of the event loop if there are many. */
  clearLettersInTurns(): Promise<number>;
  /** The letters that this process holds. */
  viewLetters(): Iterable<LetterView>;
  /** The letters that a transport holds, or a sample of them if there are many. */
  sampleTransportLetters(): AsyncIterable<Iterable<LetterView>> | undefined;
}

const controls = new WeakMap<object, unknown>();

export function registerControl<T>(buffer: object, control: BufferControl<T>): void {
  controls.set(buffer, control);
}

/** Undefined for anything but a Queue, Map or Counter. */
export function controlOf<T = unknown>(buffer: object): BufferControl<T> | undefined {
  return controls.get(buffer) as BufferControl<T> | undefined;
}
