import { BufferClosedError, BufferTimeoutError } from '../errors/errors.js';
import { plural } from '../logging/buffer-log.js';
import { describeError } from '../logging/describe-error.js';
import type { DeadLetter, DeadLetterHandler } from '../outcome/dead-letter.js';
import type { Runtime } from '../runtime/runtime.js';

// The least time that the handler gets, even when the drain has used up the deadline.
const GRACE_MS = 1000;

/** Turns the events that no subscriber took into dead letters. */
export class Leftovers<T> {
  deadLettered = 0;
  parked: readonly DeadLetter<T>[] = [];

  constructor(
    private readonly runtime: Runtime,
    private readonly handler: DeadLetterHandler<T> | undefined,
  ) {}

  /** Never rejects. */
  async report(events: readonly T[], timeLeftMs: number): Promise<void> {
    if (events.length === 0) return;
    const { name, log } = this.runtime;
    const error = new BufferClosedError(name, 'no subscriber had finished with the event');
    const letters = events.map((item): DeadLetter<T> => {
      return { item, error, attempts: 0, partition: 0, reason: 'shutdown' };
    });
    this.deadLettered += letters.length;
    const failure = await this.handOver(letters, Math.max(timeLeftMs, GRACE_MS));
    const parked = failure !== undefined;
    if (parked) {
      this.parked = this.parked.concat(letters);
      const summary = (n: number): string =>
        `${plural(n, 'event')} left undelivered at shutdown, and ${failure}.`;
      log.error('deadLetter', summary, letters.length);
    }
    const topic = this.runtime.events.topics.deadLetter;
    if (topic.isHeard) topic.emit({ buffer: name, letters, parked });
    log.reportAll();
  }

  /** Why the handler did not take the letters, or undefined if it did. */
  private async handOver(letters: DeadLetter<T>[], timeoutMs: number): Promise<string | undefined> {
    const { handler, runtime } = this;
    if (handler === undefined) return 'there is no onDeadLetter';
    let expire: (error: Error) => void;
    const expired = new Promise((_, reject) => (expire = reject));
    const timer = runtime.clock.setTimer(
      () => expire(new BufferTimeoutError(runtime.name, 'onDeadLetter', timeoutMs)),
      timeoutMs,
    );
    try {
      await Promise.race([handler(letters.map((letter) => ({ ...letter }))), expired]);
      return undefined;
    } catch (error) {
      return `onDeadLetter did not take them (${describeError(error)})`;
    } finally {
      timer.cancel();
    }
  }
}
