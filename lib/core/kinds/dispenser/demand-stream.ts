import type { Runtime } from '../../runtime/runtime.js';
import { type Line, Subscriber } from './subscriber.js';

type Step<T> = IteratorResult<T[], undefined>;

/**
 * A subscriber that has demand only while its loop waits, so nothing is fetched ahead. It is no
 * generator, since one cannot be ended while it waits and would swallow the next events.
 */
export class DemandStream<T> implements AsyncIterableIterator<T[]> {
  readonly subscriber: Subscriber<T>;
  private readonly pulls: ((step: Step<T>) => void)[] = [];
  /** Says that the loop's body has finished with the events it was last given. */
  private finishTurn: (() => void) | undefined;

  constructor(
    runtime: Runtime,
    line: Line<T>,
    private readonly demand: number,
    signal: AbortSignal | undefined,
  ) {
    const onClose = (): void => {
      for (const pull of this.pulls.splice(0)) pull({ done: true, value: undefined });
    };
    const give = this.give.bind(this);
    this.subscriber = new Subscriber(runtime, line, give, { signal, onClose });
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<Step<T>> {
    if (this.subscriber.closed) return this.return();
    this.finishTurn?.();
    if (this.pulls.length === 0) this.subscriber.ask(this.demand);
    return new Promise((resolve) => this.pulls.push(resolve));
  }

  return(): Promise<Step<T>> {
    this.finishTurn?.();
    this.subscriber.close();
    return Promise.resolve({ done: true, value: undefined });
  }

  private give(events: T[]): Promise<void> | undefined {
    this.subscriber.demand = this.subscriber.owed = 0;
    this.pulls.shift()?.({ done: false, value: events });
    if (this.pulls.length === 0) return new Promise((resolve) => (this.finishTurn = resolve));
    this.subscriber.ask(this.demand);
    return undefined;
  }
}
