import { CallGuard } from '../deliver/call-guard.js';
import type { Batch } from '../model/batch.js';
import type { Engine } from './engine.js';
import { plural } from '../runtime/buffer-log.js';
import { describeError, describeOrigin } from '../runtime/describe-error.js';
import { detached } from '../runtime/detached.js';
import type { DeadLetter, DeadLetterReason } from '../model/dead-letter.js';

export function lettersOf<T>(batch: Batch<T>, reason: DeadLetterReason): DeadLetter<T>[] {
  const { attempts, partition } = batch;
  return batch.lot
    .items()
    .map((item, index) => ({ item, error: batch.errorAt(index), attempts, partition, reason }));
}

/** Offers dead letters to the user's handler, and makes them known. */
export class LetterPost<T> {
  private readonly calls = new Set<CallGuard>();

  constructor(private readonly engine: Engine<T>) {}

  /** Whether the handler took them. The handler gets copies, and cannot spoil what is parked. */
  async offer(letters: readonly DeadLetter<T>[]): Promise<boolean> {
    const { runtime, handlers, settings } = this.engine;
    const { onDeadLetter } = handlers;
    if (onDeadLetter === undefined) return false;
    const guard = new CallGuard(runtime);
    const work = (): unknown =>
      detached(() => onDeadLetter(letters.map((letter) => ({ ...letter }))));
    this.calls.add(guard);
    const result = await guard.run(work, runtime.clock.now(), settings.timeoutMs);
    this.calls.delete(guard);
    guard.rest();
    if (!result.ok) {
      const cause = `(${describeError(result.error)}).${describeOrigin(result.error)}`;
      runtime.log.error('handler', (n) => `onDeadLetter failed ${plural(n, 'time')} ${cause}`);
    }
    return result.ok;
  }

  announce(letters: readonly DeadLetter<T>[], parked: boolean): void {
    const { name: buffer, log, events } = this.engine.runtime;
    const { reason, error, partition } = letters[0]!;
    const cause = `${reason}: ${describeError(error)}`;
    const gaveUp = (n: number): string => `gave up on ${plural(n, 'item')} (${cause})`;
    if (parked) {
      log.error(
        'parked',
        (n) => `${gaveUp(n)}, now parked; see deadLetters().${describeOrigin(error)}`,
        letters.length,
      );
    } else {
      log.warn(
        'handled',
        (n) => `${gaveUp(n)}, now with onDeadLetter.${describeOrigin(error)}`,
        letters.length,
      );
    }
    if (!events.topics.deadLetter.isHeard) return;
    const isOnePartition = letters.every((letter) => letter.partition === partition);
    const copies = letters.map((letter) => ({ ...letter }));
    events.topics.deadLetter.emit({
      buffer,
      ...(isOnePartition && { partition }),
      letters: copies,
      parked,
    });
  }

  /** Gives up on the handler calls in progress. */
  interrupt(error: Error): void {
    for (const guard of this.calls) guard.interrupt(error);
  }
}
