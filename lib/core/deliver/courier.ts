import type { Engine } from '../engine/engine.js';
import { plural } from '../runtime/buffer-log.js';
import { describeError, describeOrigin } from '../runtime/describe-error.js';
import type { DeadLetterReason } from '../model/dead-letter.js';
import { LazyAbort } from '../runtime/lazy-abort.js';
import { Attempt, describeAttempt } from './attempt.js';
import type { Batch } from '../model/batch.js';
import { type CallFailure, CallGuard } from './call-guard.js';
import type { Bookkeeper, Carrier } from './carrier.js';
import { giveBack, type Permit } from './gates.js';
import { divide, isRetryable, type Parts } from './verdict.js';

/** Takes batches to the processor, and through retries, isolation and partial failures. */
export class Courier<T> implements Carrier<T> {
  /** The parts of the current batch that have no outcome. The last is the next to go. */
  private readonly pending: Batch<T>[] = [];
  private readonly guard: CallGuard;
  private readonly halt = new LazyAbort();
  private isHalted = false;

  constructor(
    private readonly engine: Engine<T>,
    private readonly books: Bookkeeper<T>,
  ) {
    this.guard = new CallGuard(engine.runtime);
  }

  async deliver(whole: Batch<T>): Promise<boolean> {
    const { engine, books, pending } = this;
    pending.push(whole);
    while (pending.length > 0 && !this.isHalted) {
      const batch = pending[pending.length - 1]!;
      const preparation = books.prepare(batch, this.halt);
      if (preparation !== undefined) await preparation;

      let permit: Permit | undefined;
      try {
        if (engine.gates.exist) permit = await engine.gates.enter(this.halt.signal);
      } catch (error) {
        if (this.isHalted) break;
        batch.attempts++;
        await this.recover(batch, { ok: false, error }, undefined);
        continue;
      }
      if (this.isHalted) {
        giveBack(permit);
        break;
      }

      const attempt = new Attempt(engine, batch);
      const { timeoutMs } = engine.settings;
      const result = await this.guard.run(() => attempt.call(), attempt.startedAt, timeoutMs);
      attempt.end(result);
      if (this.isHalted) {
        giveBack(permit);
      } else if (result.ok) {
        permit?.pass?.succeed();
        permit?.release?.();
        this.finish();
        books.processed(batch, result);
      } else {
        await this.recover(batch, result, permit);
      }
    }
    return !this.isHalted;
  }

  rest(): void {
    this.guard.rest();
  }

  abandon(reason: Error): Batch<T>[] {
    this.isHalted = true;
    this.engine.retrying.delete(this);
    this.halt.abort(reason);
    this.guard.interrupt(reason);
    return this.pending.splice(0).reverse();
  }

  private async recover(batch: Batch<T>, failure: CallFailure, permit?: Permit): Promise<void> {
    const { settings, scheduler } = this.engine;
    const { error, abandoned } = failure;
    this.guard.rest();
    batch.error = error;
    batch.itemErrors = undefined;
    const parts = divide(batch, settings.retry);
    const mayRetry = parts === undefined && isRetryable(error, settings.retry);

    if (mayRetry) permit?.pass?.fail(error);
    else permit?.pass?.release();
    if (abandoned && settings.retry.awaitAborted) await this.outlast(abandoned);
    permit?.release?.();
    if (this.isHalted) return;

    if (parts !== undefined) {
      await this.settleParts(parts);
    } else if (mayRetry) {
      await this.retry(batch);
    } else if (settings.retry.isolate && batch.lot.size > 1 && !abandoned) {
      this.replaceWith(batch.halves());
    } else {
      await this.giveUp(batch, 'nonRetryable');
    }
    // Isolating many bad items waits for no timer, and would hold the event loop.
    if (scheduler.isSliceOver) await scheduler.nextTurn();
  }

  private async settleParts({ processed, hopeless, retryable }: Parts<T>): Promise<void> {
    this.replaceWith([hopeless, retryable].filter((part) => part !== undefined));
    if (processed) this.books.processed(processed);
    if (hopeless) await this.giveUp(hopeless, 'nonRetryable');
    if (retryable && !this.isHalted) await this.retry(retryable);
  }

  private async retry(batch: Batch<T>): Promise<void> {
    const { settings, retrying, runtime, backoff } = this.engine;
    if (batch.attempts < settings.retry.attempts) {
      const { error } = batch;
      runtime.log.warn(
        'retry',
        (n) =>
          `${plural(n, 'attempt')} failed (${describeError(error)}) and led to a retry.` +
          `${describeOrigin(error)} The 'processing:exception' event has the whole error.`,
      );
      retrying.add(this);
      await backoff.wait(batch.attempts, this.halt.signal);
    } else if (this.books.keepsUndelivered) {
      this.isHalted = true;
    } else {
      await this.giveUp(batch, 'exhausted');
    }
  }

  private async giveUp(batch: Batch<T>, reason: DeadLetterReason): Promise<void> {
    const { name, events } = this.engine.runtime;
    const failed = events.topics['processing:failed'];
    this.finish();
    if (failed.isHeard) failed.emit({ ...describeAttempt(name, batch), error: batch.error });
    await this.books.failed(batch, reason);
  }

  /** The current batch is no longer this courier's. */
  private finish(): void {
    this.pending.pop();
    if (this.engine.retrying.size > 0) this.engine.retrying.delete(this);
  }

  private replaceWith(parts: Batch<T>[]): void {
    this.finish();
    this.books.divided(parts);
    this.pending.push(...parts.toReversed());
  }

  /** Waits for an abandoned call to settle, but not past the stop deadline. */
  private outlast(call: Promise<void>): Promise<void> {
    return new Promise((resolve) => {
      const end = (): void => {
        this.halt.signal.removeEventListener('abort', end);
        resolve();
      };
      this.halt.signal.addEventListener('abort', end);
      void call.then(end);
    });
  }
}
