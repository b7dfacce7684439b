import type { DeadLetter } from '../model/dead-letter.js';
import { isDataError } from '../model/errors/evidence.js';
import type { Settings } from '../options/settings.js';
import { plural } from '../runtime/buffer-log.js';
import { describeError } from '../runtime/describe-error.js';
import { detached } from '../runtime/detached.js';
import type { Runtime } from '../runtime/runtime.js';
import { CallGuard } from './call-guard.js';
import type { Handlers } from './handlers.js';

/** Offers dead letters to the user's handler, and makes them known. */
export class LetterHandover<T> {
  private readonly calls = new Set<CallGuard>();

  constructor(
    private readonly runtime: Runtime,
    private readonly handlers: Pick<Handlers<T>, 'onDeadLetter'>,
    private readonly settings: Pick<Settings, 'timeoutMs' | 'retry'>,
  ) {}

  /** Whether the handler took them. The handler gets copies, and cannot spoil what is parked. */
  async offer(letters: readonly DeadLetter<T>[]): Promise<boolean> {
    const { runtime, handlers, settings } = this;
    const { onDeadLetter } = handlers;
    if (onDeadLetter === undefined) return false;
    const guard = new CallGuard(runtime, true);
    const work = (): unknown =>
      detached(() => onDeadLetter(letters.map((letter) => ({ ...letter }))));
    this.calls.add(guard);
    const result = await guard.run(work, runtime.clock.now(), settings.timeoutMs);
    this.calls.delete(guard);
    guard.rest();
    if (!result.ok) {
      const cause = `(${describeError(result.error)}).${runtime.log.detailsOf(result.error)}`;
      runtime.log.error('handler', (n) => `onDeadLetter failed ${plural(n, 'time')} ${cause}`);
    }
    return result.ok;
  }

  announce(letters: readonly DeadLetter<T>[], parked: boolean, willRedrive = false): void {
    const { name: buffer, log, events } = this.runtime;
    const { reason, error, partition, group } = letters[0]!;
    const cause = `${reason}: ${describeError(error)}`;
    const gaveUp = (n: number): string => `gave up on ${plural(n, 'item')} (${cause})`;
    const details = log.detailsOf(error);
    if (!parked) {
      log.warn('handled', (n) => `${gaveUp(n)}, now with onDeadLetter.${details}`, letters.length);
    } else if (willRedrive) {
      const fate = 'for now; they are parked, and will be tried again';
      log.error('parked for now', (n) => `${gaveUp(n)} ${fate}.${details}`, letters.length);
    } else {
      const fate = 'now parked; see deadLetters() and redrive()';
      log.error('parked', (n) => `${gaveUp(n)}, ${fate}.${details}`, letters.length);
    }
    if (!parked && reason === 'exhausted' && this.settings.retry.autoRedrive) {
      const fact =
        'onDeadLetter took items that only ran out of attempts, so they are not tried again';
      const fix = "Unless it stores them, make it throw when a letter's reason is 'exhausted'.";
      log.warnOnce('taken', () => `${fact}. ${fix}`);
    }
    if (letters.length > 1 && !this.settings.retry.isolate && isDataError(error)) {
      const fix = 'Set retry: { isolate: true } to find it and store the rest.';
      log.warnOnce('isolate', () => `one bad item may have failed its whole batch. ${fix}`);
    }
    if (!events.topics.deadLetter.isHeard) return;
    const isOnePartition = letters.every((letter) => letter.partition === partition);
    const copies = letters.map((letter) => ({ ...letter }));
    events.topics.deadLetter.emit({
      buffer,
      ...(isOnePartition && { partition }),
      ...(group !== undefined && letters.every((each) => each.group === group) && { group }),
      letters: copies,
      parked,
    });
  }

  /** Gives up on the handler calls in progress. */
  interrupt(error: Error): void {
    for (const guard of this.calls) guard.interrupt(error);
  }
}
