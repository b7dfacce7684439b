import type { Timer } from '../../../flow/clock/clock.js';
import { BufferClosedError } from '../../model/errors/errors.js';
import type { Ledger } from '../../model/ledger.js';
import { plural } from '../../runtime/buffer-log.js';
import { describeError } from '../../runtime/describe-error.js';
import type { DeadLetter, DeadLetterHandler } from '../../model/dead-letter.js';
import type { Runtime } from '../../runtime/runtime.js';

// The least time that the handler gets, even when the drain has used up the deadline.
const GRACE_MS = 1000;

/** Turns the events that no subscriber took into dead letters. */
export class Leftovers<T> {
  parked: readonly DeadLetter<T>[] = [];

  constructor(
    private readonly runtime: Runtime,
    private readonly ledger: Pick<Ledger, 'deadLettered' | 'parked'>,
    private readonly handler: DeadLetterHandler<T> | undefined,
  ) {}

  /** Never rejects. */
  async report(events: readonly T[], deadline: Promise<void>): Promise<void> {
    if (events.length === 0) return;
    const { name, log } = this.runtime;
    const error = new BufferClosedError(name, 'no subscriber had finished with the event');
    const letters = events.map((item): DeadLetter<T> => {
      return { item, error, attempts: 0, partition: 0, reason: 'shutdown' };
    });
    this.ledger.deadLettered += letters.length;
    const failure = await this.handOver(letters, deadline);
    const parked = failure !== undefined;
    if (parked) {
      this.parked = this.parked.concat(letters);
      this.ledger.parked = this.parked.length;
      const summary = (n: number): string =>
        `${plural(n, 'event')} left undelivered at shutdown, and ${failure}.`;
      log.error('deadLetter', summary, letters.length);
    }
    const topic = this.runtime.events.topics.deadLetter;
    if (topic.isHeard) topic.emit({ buffer: name, letters, parked });
    log.reportAll();
  }

  /** Why the handler did not take the letters, or undefined if it did. */
  private async handOver(
    letters: DeadLetter<T>[],
    deadline: Promise<void>,
  ): Promise<string | undefined> {
    const { handler, runtime } = this;
    if (handler === undefined) return 'there is no onDeadLetter';
    let grace: Timer | undefined;
    const late = new Promise<void>((resolve) => (grace = runtime.clock.setTimer(resolve, GRACE_MS)))
      .then(() => deadline)
      .then(() => 'onDeadLetter did not finish in time');
    try {
      const taking = Promise.resolve(handler(letters.map((letter) => ({ ...letter }))));
      return await Promise.race([taking.then(() => undefined), late]);
    } catch (error) {
      return `onDeadLetter did not take them (${describeError(error)})`;
    } finally {
      grace?.cancel();
    }
  }
}
