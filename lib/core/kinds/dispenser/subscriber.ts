import { watchPatience } from '../../runtime/patience.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { SubscribeOptions } from './dispenser-options.js';
import type { Claimant } from './strategies.js';

/**
 * Receives events, never more than were asked for, and one call at a time: a promise is awaited.
 * If it throws or rejects, it is unsubscribed and the events go to someone else.
 */
export type DispenserHandler<T> = (events: T[]) => unknown;

/** A subscriber's hold on a Dispenser. */
export interface DispenserSubscription {
  /** Whether it has ended: by `unsubscribe`, its signal, a failed handler or the stop. */
  readonly closed: boolean;
  /** Asks for `count` more events; may be `Infinity`. Does nothing once closed. */
  ask(count: number): void;
  /** Cancels the demand. A call that is under way still runs to its end. */
  unsubscribe(): void;
}

export interface SubscriberOptions extends SubscribeOptions {
  readonly onClose?: () => void;
}

/** Where subscribers stand. */
export interface Line<T> {
  join(subscriber: Subscriber<T>): void;
  leave(subscriber: Subscriber<T>): void;
  /** Says that a demand has grown. */
  wake(): void;
}

/** One handler and its demand. */
export class Subscriber<T> implements Claimant {
  demand = 0;
  owed = 0;
  /** Whether its handler has yet to settle. */
  busy = false;
  closed = false;
  private unwatch: (() => void) | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly line: Line<T>,
    readonly handler: DispenserHandler<T>,
    readonly options: SubscriberOptions,
  ) {}

  open(): void {
    const { signal } = this.options;
    if (signal?.aborted) return this.close();
    this.unwatch = watchPatience(this.runtime, 'events', { signal }, this.close);
    this.line.join(this);
  }

  ask(count: number): void {
    if (this.closed || count === 0) return;
    this.demand += count;
    this.line.wake();
  }

  readonly close = (): void => {
    if (this.closed) return;
    this.closed = true;
    this.demand = 0;
    this.unwatch?.();
    this.line.leave(this);
    this.options.onClose?.();
  };
}
