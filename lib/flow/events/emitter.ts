import { BufferError } from '../errors/buffer.error.js';
import { isThenable } from '../guard/guard.js';
import { callback, oneOf } from '../options/checks.js';

type Listener<A extends unknown[]> = (...args: A) => unknown;

interface Subscription {
  readonly event: string;
  readonly listener: Listener<never>;
  readonly once: boolean;
}

/** Typed events. What a listener throws or rejects with goes to the `error` event. */
export abstract class Emitter<Events extends Record<keyof Events, unknown[]>> {
  // Replaced, never changed, so that a listener may subscribe or leave during an emit.
  private subscriptions: readonly Subscription[] = [];
  private hasWarned = false;

  protected constructor(
    private readonly owner: string,
    private readonly events: readonly (keyof Events & string)[],
  ) {}

  /** Listens to an event, and returns the function that stops listening. */
  on<E extends keyof Events & string>(event: E, listener: Listener<Events[E]>): () => void {
    return this.subscribe({ event, listener, once: false });
  }

  /** Like `on`, for the next time only. */
  once<E extends keyof Events & string>(event: E, listener: Listener<Events[E]>): () => void {
    return this.subscribe({ event, listener, once: true });
  }

  /** Removes every subscription of this listener to this event. */
  off<E extends keyof Events & string>(event: E, listener: Listener<Events[E]>): void {
    this.remove((other) => other.event === event && other.listener === listener);
  }

  /** @internal */
  protected emit(event: keyof Events & string): void {
    for (const listener of this.takeListeners(event)) this.contain(listener);
  }

  /**
   * Runs user code that has no caller to throw to.
   * @internal
   */
  protected contain(work: () => unknown): void {
    shield(work, (error) => this.report(error));
  }

  /** @internal */
  protected report(error: unknown): void {
    const listeners = this.takeListeners('error');
    if (listeners.length === 0) this.warn(error);
    for (const listener of listeners) {
      shield(
        () => listener(error),
        (failure) => this.warn(failure),
      );
    }
  }

  private warn(cause: unknown): void {
    if (this.hasWarned) return;
    this.hasWarned = true;
    const message = `${this.owner}: a callback failed, and no 'error' listener took the error.`;
    process.emitWarning(new BufferError('BUFFER_CALLBACK_FAILED', message, { cause }));
  }

  private takeListeners(event: string): Listener<unknown[]>[] {
    const due = this.subscriptions.filter((other) => other.event === event);
    if (due.some(({ once }) => once)) this.remove((other) => other.once && other.event === event);
    return due.map(({ listener }) => listener as Listener<unknown[]>);
  }

  private subscribe(subscription: Subscription): () => void {
    oneOf(...this.events)(subscription.event, this.owner, 'event');
    callback()(subscription.listener, this.owner, 'listener');
    this.subscriptions = [...this.subscriptions, subscription];
    return () => this.remove((other) => other === subscription);
  }

  private remove(matches: (subscription: Subscription) => boolean): void {
    this.subscriptions = this.subscriptions.filter((other) => !matches(other));
  }
}

function shield(work: () => unknown, onError: (error: unknown) => void): void {
  try {
    const result = work();
    if (isThenable(result)) Promise.resolve(result).catch(onError);
  } catch (error) {
    onError(error);
  }
}
