import type { Batch } from '../model/batch.js';
import type { DeadLetterReason } from '../model/dead-letter.js';
import type { RetrySettings } from '../options/settings.js';
import type { CallFailure } from './call-guard.js';
import type { Deliverer, OutcomeListener } from './deliverer.js';
import { type Gates, giveBack, type Permit } from './gates.js';
import type { ProcessorCalls } from './processor-calls.js';
import { divide, isRetryable, type Parts } from './verdict.js';
import type { Waits } from './waits.js';

/** Takes batches to the processor, and through retries, isolation and partial failures. */
export class RetryLoop<T> implements Deliverer<T> {
  /** The parts of the current batch that have no outcome. The last is the next to go. */
  private readonly pending: Batch<T>[] = [];

  constructor(
    private readonly calls: ProcessorCalls<T>,
    private readonly waits: Waits,
    private readonly retry: RetrySettings,
    private readonly listener: OutcomeListener<T>,
    private readonly gates?: Pick<Gates, 'enter'>,
  ) {}

  async deliver(whole: Batch<T>): Promise<boolean> {
    const { calls, waits, listener, gates, pending } = this;
    pending.push(whole);
    while (pending.length > 0 && !waits.isHalted) {
      const batch = pending[pending.length - 1]!;
      const preparation = listener.prepare?.(batch, waits);
      if (preparation !== undefined) await preparation;

      let permit: Permit | undefined;
      try {
        if (gates !== undefined) permit = await gates.enter(waits);
      } catch (error) {
        if (waits.isHalted) break;
        batch.attempts++;
        await this.recover(batch, { ok: false, error });
        continue;
      }
      if (waits.isHalted) {
        giveBack(permit);
        break;
      }

      const result = await calls.start(batch);
      calls.end(batch, result);
      if (waits.isHalted) {
        giveBack(permit);
      } else if (result.ok) {
        permit?.pass?.succeed();
        permit?.release?.();
        this.finish();
        listener.processed?.(batch, result);
      } else {
        await this.recover(batch, result, permit);
      }
    }
    return !waits.isHalted;
  }

  rest(): void {
    this.calls.rest();
  }

  abandon(reason: Error): Batch<T>[] {
    this.calls.finish();
    this.waits.halt(reason);
    this.calls.rest(reason);
    return this.pending.splice(0).reverse();
  }

  private async recover(batch: Batch<T>, failure: CallFailure, permit?: Permit): Promise<void> {
    const { retry, waits } = this;
    const { error, abandoned } = failure;
    this.calls.rest();
    batch.error = error;
    batch.itemErrors = undefined;
    const parts = divide(batch, retry);
    const mayRetry = parts === undefined && isRetryable(error, retry);

    if (mayRetry) permit?.pass?.fail(error);
    else permit?.pass?.release();
    if (abandoned && retry.awaitAborted) await waits.outlast(abandoned);
    permit?.release?.();
    if (waits.isHalted) return;

    if (parts !== undefined) {
      await this.settleParts(parts);
    } else if (mayRetry) {
      await this.tryAgain(batch);
    } else if (retry.isolate && batch.list.size > 1 && !abandoned) {
      this.replaceWith(batch.halves());
    } else {
      await this.giveUp(batch, 'nonRetryable');
    }
    // Isolating many bad items waits for no timer, and would hold the event loop.
    const turn = waits.yieldIfDue();
    if (turn !== undefined) await turn;
  }

  private async settleParts({ processed, hopeless, retryable }: Parts<T>): Promise<void> {
    this.replaceWith([hopeless, retryable].filter((part) => part !== undefined));
    if (processed) this.listener.processed?.(processed);
    if (hopeless) await this.giveUp(hopeless, 'nonRetryable');
    if (retryable && !this.waits.isHalted) await this.tryAgain(retryable);
  }

  private async tryAgain(batch: Batch<T>): Promise<void> {
    if (batch.attempts < this.retry.attempts) {
      this.calls.willRetry(batch);
      await this.waits.backoff(batch.attempts);
    } else if (this.listener.keepsUndelivered) {
      this.waits.halt(batch.error);
    } else {
      await this.giveUp(batch, 'exhausted');
    }
  }

  private giveUp(batch: Batch<T>, reason: DeadLetterReason): Promise<void> {
    this.finish(batch);
    return this.listener.failed(batch, reason);
  }

  private finish(givenUp?: Batch<T>): void {
    this.pending.pop();
    this.calls.finish(givenUp);
  }

  private replaceWith(parts: Batch<T>[]): void {
    this.finish();
    this.listener.divided?.(parts);
    this.pending.push(...parts.toReversed());
  }
}
