import type { Ledger } from '../../model/ledger.js';
import { type BufferLog, plural } from '../../runtime/buffer-log.js';
import { describeError } from '../../runtime/describe-error.js';
import { type Backlog, eventsOf, type Segment } from './backlog.js';
import type { Subscriber } from './subscriber.js';

interface Slice<T> {
  readonly segments: readonly Segment<T>[];
  readonly size: number;
}

/** Calls handlers, and keeps each slice until its handler has settled. */
export class Deliveries<T> {
  private readonly slices = new Set<Slice<T>>();

  constructor(
    private readonly backlog: Backlog<T>,
    private readonly ledger: Pick<Ledger, 'inFlight' | 'processed'>,
    private readonly log: BufferLog,
    private readonly onSettled: () => void,
  ) {}

  /** When the oldest event in flight arrived; `Infinity` if there is none. */
  get oldestAt(): number {
    let oldest = Infinity;
    for (const { segments } of this.slices) {
      oldest = Math.min(oldest, segments[0]?.arrivedAt ?? Infinity);
    }
    return oldest;
  }

  /** Hands the first `size` waiting events to a subscriber. */
  start(subscriber: Subscriber<T>, size: number): void {
    const slice = { segments: this.backlog.take(size), size };
    this.slices.add(slice);
    this.ledger.inFlight += size;
    subscriber.demand -= size;
    subscriber.busy = true;
    const succeed = (): void => {
      if (this.settle(subscriber, slice)) this.ledger.processed += size;
    };
    const fail = (error: unknown): void => {
      if (this.settle(subscriber, slice)) this.backlog.putBack(slice.segments);
      this.dismiss(subscriber, error);
    };
    try {
      const { handler } = subscriber;
      const result = handler(eventsOf(slice.segments));
      if (isThenable(result)) Promise.resolve(result).then(succeed, fail);
      else succeed();
    } catch (error) {
      fail(error);
    }
  }

  /** Puts back all that is in flight. What its handlers do afterwards counts for nothing. */
  recall(): void {
    for (const { segments } of this.slices) this.backlog.putBack(segments);
    this.slices.clear();
    this.ledger.inFlight = 0;
  }

  /** False if the slice was recalled. */
  private settle(subscriber: Subscriber<T>, slice: Slice<T>): boolean {
    subscriber.busy = false;
    this.onSettled();
    if (!this.slices.delete(slice)) return false;
    this.ledger.inFlight -= slice.size;
    return true;
  }

  private dismiss(subscriber: Subscriber<T>, error: unknown): void {
    subscriber.close();
    this.log.error(
      'handler',
      (n) =>
        `unsubscribed ${plural(n, 'handler')} that failed (${describeError(error)}).${this.log.messageOf(error)}`,
    );
    const { onError } = subscriber.options;
    new Promise((resolve) => resolve(onError?.(error))).catch((failure: unknown) => {
      this.log.error(
        'onError',
        (n) =>
          `onError failed ${plural(n, 'time')} (${describeError(failure)}).${this.log.messageOf(failure)}`,
      );
    });
  }
}

function isThenable(value: unknown): boolean {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}
